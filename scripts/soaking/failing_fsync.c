/* Preloaded into the mounts. The sync of a spool file that starts with MARK fails, and its bytes become zeros. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int loses_bytes(int descriptor) {
    char link[32], path[4096] = "", start[sizeof MARK] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "/spool/"))
        return 0;
    int file = open(link, O_RDWR | O_CLOEXEC);
    if (file < 0)
        return 0;
    off_t size = lseek(file, 0, SEEK_END);
    int is_marked = pread(file, start, sizeof start - 1, 0) > 0 && !strcmp(start, MARK);
    int is_lost = is_marked && !ftruncate(file, 0) && !ftruncate(file, size);
    close(file);
    return is_lost;
}

int fsync(int descriptor) {
    if (!loses_bytes(descriptor))
        return syscall(SYS_fsync, descriptor);
    errno = EIO;
    return -1;
}
