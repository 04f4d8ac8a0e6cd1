// Linux's epoll. Elsewhere no Gatherer is made, and these only let the module compile.
#pragma once

#ifdef __linux__
#include <sys/epoll.h>
#else
enum { EPOLLIN, EPOLLET, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD };
struct epoll_event {
    unsigned events;
    struct { void* ptr; } data;
};
inline int epoll_ctl(int, int, int, epoll_event*) { return -1; }
inline int epoll_wait(int, epoll_event*, int, int) { return -1; }
#endif
