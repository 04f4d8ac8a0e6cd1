// Three-vectors and 3x3 matrices by value, so that the Cython code reads like the formulas.
#pragma once
#include <cmath>

struct Vec3 {
    double x, y, z;
    double &operator[](int i) { return i == 0 ? x : i == 1 ? y : z; }
    Vec3 operator+(Vec3 b) const { return {x + b.x, y + b.y, z + b.z}; }
    Vec3 operator-(Vec3 b) const { return {x - b.x, y - b.y, z - b.z}; }
    Vec3 operator-() const { return {-x, -y, -z}; }
    Vec3 operator*(double s) const { return {x * s, y * s, z * s}; }
};

inline Vec3 vec(double x, double y, double z) { return {x, y, z}; }
inline Vec3 uniform(double s) { return {s, s, s}; }
inline Vec3 times(Vec3 a, Vec3 b) { return {a.x * b.x, a.y * b.y, a.z * b.z}; }
inline double dot(Vec3 a, Vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double norm(Vec3 a) { return std::sqrt(dot(a, a)); }
inline Vec3 cross(Vec3 a, Vec3 b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

struct Mat3 {
    Vec3 x, y, z;  // rows
    Vec3 &operator[](int i) { return i == 0 ? x : i == 1 ? y : z; }
    Mat3 operator+(const Mat3 &b) const { return {x + b.x, y + b.y, z + b.z}; }
    Mat3 operator-(const Mat3 &b) const { return {x - b.x, y - b.y, z - b.z}; }
    Mat3 operator-() const { return {-x, -y, -z}; }
    Mat3 operator*(double s) const { return {x * s, y * s, z * s}; }
    Vec3 operator*(Vec3 v) const { return {dot(x, v), dot(y, v), dot(z, v)}; }
    Mat3 operator*(const Mat3 &b) const { return {b.back(x), b.back(y), b.back(z)}; }
    Vec3 back(Vec3 v) const { return x * v.x + y * v.y + z * v.z; }  // the transpose times v
    Mat3 T() const { return {{x.x, y.x, z.x}, {x.y, y.y, z.y}, {x.z, y.z, z.z}}; }
};

inline Mat3 mat(Vec3 x, Vec3 y, Vec3 z) { return {x, y, z}; }
inline Mat3 diagonal(Vec3 d) { return {{d.x, 0, 0}, {0, d.y, 0}, {0, 0, d.z}}; }
inline Mat3 scalar(double s) { return diagonal(uniform(s)); }
inline Mat3 outer(Vec3 a, Vec3 b) { return {b * a.x, b * a.y, b * a.z}; }
inline Mat3 skew(Vec3 v) { return {{0, -v.z, v.y}, {v.z, 0, -v.x}, {-v.y, v.x, 0}}; }
inline Mat3 scale_rows(const Mat3 &m, Vec3 s) { return {m.x * s.x, m.y * s.y, m.z * s.z}; }
inline Mat3 sandwich(const Mat3 &a, const Mat3 &b) { return a * b * a.T(); }
inline Vec3 diagonal_of(const Mat3 &m) { return {m.x.x, m.y.y, m.z.z}; }
inline double trace(const Mat3 &m) { return m.x.x + m.y.y + m.z.z; }

inline Mat3 inverse(const Mat3 &m) {
    Mat3 cofactors = {cross(m.y, m.z), cross(m.z, m.x), cross(m.x, m.y)};
    return cofactors.T() * (1 / dot(m.x, cofactors.x));
}

// The rotation by |v| radians about v. Small angles take a series: it is faster than the C
// library, and rounds alike on every processor.
inline Mat3 rotation(Vec3 v) {
    double t = dot(v, v), a, b;
    if (t < 0.01) {
        a = 1 - t / 6 * (1 - t / 20 * (1 - t / 42 * (1 - t / 72)));
        b = 0.5 - t / 24 * (1 - t / 30 * (1 - t / 56 * (1 - t / 90)));
    } else {
        a = std::sin(std::sqrt(t)) / std::sqrt(t);
        b = (1 - std::cos(std::sqrt(t))) / t;
    }
    return scalar(1 - b * t) + skew(v) * a + outer(v, v) * b;
}

// Blocks of row-major matrices.
inline Vec3 load(const double *p) { return {p[0], p[1], p[2]}; }
inline void store(double *p, Vec3 v) { p[0] = v.x, p[1] = v.y, p[2] = v.z; }
inline Mat3 load_block(const double *p, int stride) {
    return {load(p), load(p + stride), load(p + 2 * stride)};
}
inline void store_block(double *p, int stride, const Mat3 &m) {
    store(p, m.x), store(p + stride, m.y), store(p + 2 * stride, m.z);
}
