// What only Linux has. Elsewhere no Gatherer is made, and stand-ins let the module compile.
#pragma once

#ifdef __linux__
#include <sched.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

// From Linux 6.12 on, an ordinary thread that asks for shorter turns gets the core sooner when it
// wakes, and no more of it. Earlier kernels ignore this, and a refusal does no harm.
inline void ask_for_short_turns(uint64_t turn_ns) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime, deadline, period;
    } wish = {sizeof(wish), SCHED_OTHER, 0, getpriority(PRIO_PROCESS, 0), 0, turn_ns, 0, 0};
    if (sched_getscheduler(0) == SCHED_OTHER) syscall(SYS_sched_setattr, 0, &wish, 0);
}
#else
enum { EPOLLIN, EPOLLET, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD };
struct epoll_event {
    unsigned events;
    struct { void* ptr; } data;
};
inline int epoll_ctl(int, int, int, epoll_event*) { return -1; }
inline int epoll_wait(int, epoll_event*, int, int) { return -1; }
inline void ask_for_short_turns(unsigned long) {}
#endif
