#pragma once

#include <limits.h>
#include <sys/types.h>

/* "uid:gid" as they are outside; set for children of a process that is inside. */
#define IDS_VARIABLE "_YOQ_IDS"
/* Tells a new keeper to make a user namespace, or to join NAMESPACE_FD. */
#define ENTER_VARIABLE "_YOQ_USERNS"
#define HANDSHAKE_FD 3
#define NAMESPACE_FD 4

#define KEEPER_SOCKET "keeper.sock"

extern uid_t userns_uid;
extern gid_t userns_gid;
extern int userns_error;
extern char userns_runtime_dir[PATH_MAX];
