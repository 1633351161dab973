/* Preloaded into the proxy by faults.rs, so that the product holds no test seam.
 *
 * A fault is on while a file of its name is in $FAULTS_DIR. It hits the files under $FAULTS_DATA
 * whose path contains that file's text.
 *
 * An fsync copies what it makes durable to $FAULTS_DIR/disk/INODE: a file's dirty bytes, or a
 * directory's entries. As on Linux, a failed fsync leaves bytes clean without having stored them.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SLOTS 65536

/* Lock-free, because the proxy forks. A file that was never seen is dirty from its start. */
static struct { _Atomic ino_t inode; _Atomic off_t dirty_from; } files[SLOTS];
static atomic_int steps;
static const char *control, *data;
static pid_t (*real_fork)(void);
static int (*real_rename)(const char *, const char *);

__attribute__((constructor)) static void start(void) {
    control = getenv("FAULTS_DIR");
    data = getenv("FAULTS_DATA");
    real_fork = dlsym(RTLD_NEXT, "fork");
    real_rename = dlsym(RTLD_NEXT, "rename");
}

static _Atomic off_t *dirty_from(ino_t inode) {
    for (size_t at = inode % SLOTS;; at = (at + 1) % SLOTS) {
        ino_t found = 0;
        if (atomic_compare_exchange_strong(&files[at].inode, &found, inode) || found == inode)
            return &files[at].dirty_from;
    }
}

static int read_fault(const char *name, char text[static 64]) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", control, name);
    int fd = open(path, O_RDONLY);
    if (fd < 0) return 0;
    ssize_t len = read(fd, text, 63);
    text[len > 0 ? len : 0] = 0;
    close(fd);
    return 1;
}

static int hits(const char *name, const char *path) {
    char text[64];
    return read_fault(name, text) && strstr(path + strlen(data), text);
}

static void stall(const char *name, const char *path) {
    while (hits(name, path)) usleep(5000);
}

/* Dies before the Nth step from when "kill-at" holds N. */
static void step(void) {
    char text[64];
    if (read_fault("kill-at", text) && ++steps == atoi(text)) raise(SIGKILL);
}

static int is_data(int fd, struct stat *about, char path[static PATH_MAX]) {
    if (fstat(fd, about) || !(S_ISREG(about->st_mode) || S_ISDIR(about->st_mode))) return 0;
    char link[64];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t len = readlink(link, path, PATH_MAX - 1);
    path[len > 0 ? len : 0] = 0;
    return strncmp(path, data, strlen(data)) == 0;
}

static ssize_t write_data(int fd, const void *bytes, size_t len, off_t at, ino_t inode, char *path) {
    stall("stall-write", path);
    if (hits("slow-write", path)) usleep(20000);
    if (hits("full", path)) {
        /* Short writes come first, as when the last block fills. */
        if (len < 16) return errno = ENOSPC, -1;
        len /= 2;
    }
    ssize_t written = syscall(SYS_pwrite64, fd, bytes, len, at);
    _Atomic off_t *from = dirty_from(inode);
    for (off_t seen = *from; at < seen && !atomic_compare_exchange_weak(from, &seen, at);) {}
    return written;
}

ssize_t pwrite64(int fd, const void *bytes, size_t len, off_t at) {
    struct stat about;
    char path[PATH_MAX];
    if (!is_data(fd, &about, path)) return syscall(SYS_pwrite64, fd, bytes, len, at);
    return write_data(fd, bytes, len, at, about.st_ino, path);
}

ssize_t write(int fd, const void *bytes, size_t len) {
    struct stat about;
    char path[PATH_MAX];
    if (!is_data(fd, &about, path)) return syscall(SYS_write, fd, bytes, len);
    ssize_t written = write_data(fd, bytes, len, lseek(fd, 0, SEEK_CUR), about.st_ino, path);
    if (written > 0) lseek(fd, written, SEEK_CUR);
    return written;
}

/* A second name keeps the inode's number from being used again. */
static void pin(int dir, const char *name, ino_t inode) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/pinned/%lu", control, inode);
    (void)!linkat(dir, name, AT_FDCWD, path, 0);
}

static void store_directory(const char *path, const char *stored) {
    char temp[PATH_MAX + 8];
    snprintf(temp, sizeof temp, "%s.new", stored);
    DIR *dir = opendir(path);
    flock(dirfd(dir), LOCK_EX);
    FILE *out = fopen(temp, "w");
    for (struct dirent *entry; (entry = readdir(dir));) {
        struct stat about;
        if (entry->d_name[0] == '.' || fstatat(dirfd(dir), entry->d_name, &about, 0)) continue;
        pin(dirfd(dir), entry->d_name, about.st_ino);
        fprintf(out, "%s %lu %s\n", S_ISDIR(about.st_mode) ? "dir" : "file", about.st_ino, entry->d_name);
    }
    fclose(out);
    real_rename(temp, stored);
    flock(dirfd(dir), LOCK_UN);
    closedir(dir);
}

static void store_range(int fd, const char *stored, off_t from, off_t size) {
    char block[65536];
    int out = open(stored, O_WRONLY | O_CREAT, 0600);
    for (ssize_t len; from < size && (len = pread(fd, block, sizeof block, from)) > 0; from += len)
        syscall(SYS_pwrite64, out, block, len < size - from ? len : size - from, from);
    (void)!ftruncate(out, size);
    close(out);
}

int fsync(int fd) {
    struct stat about;
    char path[PATH_MAX], stored[PATH_MAX];
    if (!is_data(fd, &about, path)) return syscall(SYS_fsync, fd);
    if (!strstr(path, ".incr.") && !strstr(path, ".base.")) step();
    stall("stall-fsync", path);
    snprintf(stored, sizeof stored, "%s/disk/%lu", control, about.st_ino);
    int fails = hits("fail-fsync", path);
    if (S_ISDIR(about.st_mode)) {
        if (!fails) store_directory(path, stored);
        return fails ? (errno = EIO, -1) : 0;
    }
    pin(AT_FDCWD, path, about.st_ino);
    off_t from = atomic_exchange(dirty_from(about.st_ino), about.st_size);
    if (!fails) return store_range(fd, stored, from, about.st_size), 0;
    /* The page cache may drop clean pages at any time. */
    if (hits("drop-cache", path))
        for (; from < about.st_size; from++) syscall(SYS_pwrite64, fd, "", 1, from);
    return errno = EIO, -1;
}

int fdatasync(int fd) {
    return fsync(fd);
}

int rename(const char *from, const char *to) {
    if (strncmp(to, data, strlen(data)) == 0) {
        step();
        if (hits("fail-rename", to)) return errno = EIO, -1;
    }
    return real_rename(from, to);
}

pid_t fork(void) {
    char text[64];
    step();
    return read_fault("fail-fork", text) ? (errno = EAGAIN, -1) : real_fork();
}
