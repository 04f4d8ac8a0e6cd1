// GCC's vector types, which become AVX or NEON. Each sum keeps its order on both.
#pragma once

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST_VECTORS __attribute__((target_clones("fma", "default")))
#define VECTOR_BYTES 32
#else
#define WIDEST_VECTORS
#define VECTOR_BYTES 16
#endif

template <typename T, int count> struct Lanes {
    typedef T type __attribute__((vector_size(count * sizeof(T)), aligned(sizeof(T)), may_alias));
};
