/* What Go and the C stage say to each other. Both are in one binary, so only
 * the frames, which are also stored in logs, need to stay compatible. */
#pragma once

#include <stdint.h>

/* Set in the environment of a process that is to run the stage, not Go. */
#define STAGE_VARIABLE "_YOQ_STAGE"

/* The descriptors that a stage starts with. An unused one is /dev/null. */
enum stage_fd {
	FD_CHANNEL = 3,   /* ops in, replies out; later the first client */
	FD_CHILD_CHANNEL, /* becomes the child's FD_CHANNEL */
	FD_STDIN,         /* the child's standard streams */
	FD_STDOUT,
	FD_STDERR,
	FD_TARGET,        /* a pidfd: the container to join or adopt */
	FD_BINARY,        /* what was executed */
	FD_READ_STDOUT,   /* the supervisor's ends of the child's output */
	FD_READ_STDERR,
	FD_LISTENER,      /* where clients attach */
	FD_DIR,           /* the run directory, locked */
	FD_HELD,          /* kept open for a client; see MESSAGE_HOLD */
	FD_COUNT,
};

/* Each op lists its numbers, then its strings. */
enum op_code {
	OP_CLONE,        /* flags; cgroup directory or "" */
	OP_SETNS,        /* flags */
	OP_UNSHARE,      /* flags */
	OP_WRITE,        /* ; path, text */
	OP_HOSTNAME,     /* ; name */
	OP_OVERLAY_ROOT, /* ; mount point, options, upper, work, lower... */
	OP_BIND_ROOT,    /* ; directory */
	OP_SEND_ROOT,
	OP_MOUNT,        /* attributes, target flags; target, type, source, option... */
	OP_BIND,         /* attributes, target flags, recursive, open flags; target, source */
	OP_MKDIR,        /* ; path */
	OP_SYMLINK,      /* ; path, destination */
	OP_MASK,         /* ; path */
	OP_READONLY,     /* ; path */
	OP_SEAL,         /* ; mount point */
	OP_PIVOT,
	OP_CHDIR,        /* ; path */
	OP_STDIO,        /* has stdin */
	OP_TERMINAL,     /* rows, columns */
	OP_RLIMIT,       /* resource, soft, hard */
	OP_PRCTL,        /* option, value */
	OP_UMASK,        /* mask */
	OP_BOUND,        /* capabilities to keep */
	OP_GROUPS,       /* ; gid... */
	OP_USER,         /* uid, gid */
	OP_CAPABILITIES, /* effective, permitted, inheritable, ambient */
	OP_SECCOMP,      /* length in bytes; program */
	OP_INIT,         /* has no program */
	OP_EXEC,         /* argc; search path, argument..., variable... */
	OP_LOG,          /* sequence number, file size, file count; directory */
	OP_ON_EXIT,      /* argc; path, argument..., variable... */
	OP_SUPERVISE,    /* supervise flags; file that counts OOM kills or "" */
	OP_COUNT,
};

enum target_flag {
	TARGET_EXACT = 1,     /* no symlink may lead to it */
	TARGET_IN_KERNEL = 2, /* it may lie in procfs or sysfs */
};

enum supervise_flag {
	SUPERVISE_PIPES = 1,     /* FD_READ_STDOUT and FD_READ_STDERR are in use */
	SUPERVISE_CONTAINER = 2, /* FD_LISTENER and FD_DIR are */
	SUPERVISE_ADOPTED = 4,   /* watch FD_TARGET, which is not our child */
	SUPERVISE_TIED = 8,      /* kill the child once no client is left */
};

/* A batch is a uint64_t size, then ops. Each op is followed by its strings,
 * NUL-terminated and padded to a multiple of eight bytes. */
struct op {
	uint32_t code;
	uint32_t count; /* of strings */
	uint64_t size;  /* of strings, with the padding */
	uint64_t num[4];
};

/* The answer to a batch; a descriptor may come with it. */
struct reply {
	int32_t failed; /* index of the op, or -1 */
	int32_t error;
	int32_t value;
};

/* The reply's value when OP_EXEC finds a program but not its interpreter. */
#define EXEC_NO_INTERPRETER 1

/* A supervisor sends frames to its clients and appends them to the log. */
struct frame {
	uint32_t kind;
	uint32_t size;
	int64_t time; /* Unix nanoseconds */
};

enum frame_kind {
	FRAME_STDOUT = 1,
	FRAME_STDERR,
	FRAME_HELLO, /* greets a client, with the terminal if any; or has data, to turn it away */
	FRAME_EXIT,  /* JSON, as in the exit file */
};

#define MAX_CLIENTS 64
#define FRAME_MAX 65536
#define LOG_MAGIC "yoqlog1\n"
#define EXIT_FILE "exit"

/* A client sends single bytes, each with a descriptor. */
enum message {
	MESSAGE_TERMINAL = 'T', /* read the output from this pty master */
	MESSAGE_HOLD = 'H',     /* keep this open as FD_HELD */
};
