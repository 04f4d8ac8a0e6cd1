/* A qemu plugin: how often each block of aarch64 code runs between two calls of getppid.
 * At the exit it writes "address instructions runs" for each to the file $BLOCKS.
 * Debian ships no header for plugins, so the few functions are declared here. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void (*)(uint64_t, void *));
void qemu_plugin_register_vcpu_tb_exec_cb(void *tb, void (*)(unsigned, void *), int flags, void *);
void qemu_plugin_register_vcpu_syscall_cb(uint64_t id, void (*)(uint64_t, unsigned, int64_t));
void qemu_plugin_register_atexit_cb(uint64_t id, void (*)(uint64_t, void *), void *);
uint64_t qemu_plugin_tb_vaddr(const void *tb);
size_t qemu_plugin_tb_n_insns(const void *tb);

int qemu_plugin_version = QEMU_MAJOR < 9 ? 1 : 2;

enum { GETPPID = 173 };
static struct block { uint64_t address, length, runs; struct block *next; } *blocks;
static int counting;

static void ran(unsigned cpu, void *block) { ((struct block *)block)->runs += counting; }

static void translated(uint64_t id, void *tb) {
    struct block *block = malloc(sizeof *block);
    *block = (struct block){qemu_plugin_tb_vaddr(tb), qemu_plugin_tb_n_insns(tb), 0, blocks};
    blocks = block;
    qemu_plugin_register_vcpu_tb_exec_cb(tb, ran, 0, block);
}

static void called(uint64_t id, unsigned cpu, int64_t number) { counting ^= number == GETPPID; }

static void ended(uint64_t id, void *unused) {
    FILE *file = fopen(getenv("BLOCKS"), "w");
    for (struct block *b = blocks; b; b = b->next)
        if (b->runs)
            fprintf(file, "%" PRIu64 " %" PRIu64 " %" PRIu64 "\n", b->address, b->length, b->runs);
    fclose(file);
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv) {
    qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
    qemu_plugin_register_vcpu_syscall_cb(id, called);
    qemu_plugin_register_atexit_cb(id, ended, NULL);
    return 0;
}
