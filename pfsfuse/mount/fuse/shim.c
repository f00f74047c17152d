/* Plumbing between libfuse and the device, for what pyfuse3 does not bind. See device.py.
 *
 * Loaded with RTLD_GLOBAL before pyfuse3, so that pyfuse3 calls this fuse_session_mount.
 */
#define _GNU_SOURCE
#define FUSE_USE_VERSION 35
#include <dlfcn.h>
#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdint.h>
#include <string.h>
#include <sys/param.h>
#include <sys/uio.h>
#include <unistd.h>

enum { OPCODES = 64, INIT = 26, IN_HEADER = 40, INIT_EXT = 1 << 30 };

/* Shared with Python, which has the same layout in device.py. */
struct {
    unsigned char head[128];    /* the start of the request read last */
    uint64_t counts[OPCODES];   /* requests so far, by opcode */
    uint64_t divert;            /* opcodes, as bits, that Python answers itself */
    uint64_t wanted;            /* INIT flags to add to the reply if the kernel offers them */
    uint64_t granted;           /* the INIT flags of the reply */
    int32_t diverted;           /* the request read last is Python's to answer */
    int32_t device;
} pfs_state = {.device = -1};

#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 13)
static uint64_t offered, init_unique;

static uint32_t u32_at(const void *base, size_t offset) {
    uint32_t value;
    memcpy(&value, (const char *)base + offset, sizeof value);
    return value;
}

static ssize_t read_request(int fd, void *buffer, size_t room, void *unused) {
    ssize_t length = read(fd, buffer, room);
    if (length < 0 && errno == EAGAIN) errno = EINTR; /* the only failure that pyfuse3 retries */
    if (length < IN_HEADER) return length;
    memcpy(pfs_state.head, buffer, MIN((size_t)length, sizeof pfs_state.head));
    uint32_t opcode = u32_at(buffer, 4);
    if (opcode >= OPCODES) return length;
    pfs_state.counts[opcode]++;
    if (opcode == INIT) {
        memcpy(&init_unique, (char *)buffer + 8, sizeof init_unique);
        offered = u32_at(buffer, IN_HEADER + 12);
        if (offered & INIT_EXT) offered |= (uint64_t)u32_at(buffer, IN_HEADER + 16) << 32;
    }
    if (!(pfs_state.divert >> opcode & 1)) return length;
    pfs_state.diverted = 1;
    errno = EINTR;
    return -1;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *unused) {
    if (init_unique && count == 2 && parts[1].iov_len >= 36 &&
        !memcmp((char *)parts[0].iov_base + 8, &init_unique, sizeof init_unique)) {
        uint32_t *reply = parts[1].iov_base; /* flags are word 3, and their upper half word 8 */
        pfs_state.granted = reply[3] | (uint64_t)reply[8] << 32 | (offered & (pfs_state.wanted | INIT_EXT));
        reply[3] = (uint32_t)pfs_state.granted;
        reply[8] = pfs_state.granted >> 32;
        /* No read may queue in the kernel behind others: an invalidation could be waiting for its pages. */
        reply[4] = UINT32_MAX;
        init_unique = 0;
    }
    return writev(fd, parts, count);
}

int fuse_session_mount(struct fuse_session *session, const char *path) {
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    int (*mount)(struct fuse_session *, const char *) = dlsym(RTLD_NEXT, "fuse_session_mount");
    int failed = mount ? mount(session, path) : -1;
    /* With FUSE_USE_VERSION below 3.17, later headers keep this signature. */
    if (!failed && !fuse_session_custom_io(session, &io, fuse_session_fd(session)))
        pfs_state.device = fuse_session_fd(session);
    return failed;
}
#endif
