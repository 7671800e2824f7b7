/* Giving up privilege. The plan decides the order. */
#include <grp.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "stage.h"

int op_rlimit(struct call *c)
{
	struct rlimit limit = { c->num[1], c->num[2] };

	return setrlimit(c->num[0], &limit);
}

int op_prctl(struct call *c)
{
	return prctl(c->num[0], c->num[1], 0, 0, 0);
}

int op_umask(struct call *c)
{
	umask(c->num[0]);
	return 0;
}

/* Counts up until the kernel says EINVAL, so that a capability newer than
 * this code is dropped too. */
int op_bound(struct call *c)
{
	for (unsigned long cap = 0; cap < 64; cap++)
		if (!(c->num[0] >> cap & 1) && prctl(PR_CAPBSET_DROP, cap, 0, 0, 0) < 0)
			return errno == EINVAL ? 0 : -1;
	return 0;
}

int op_groups(struct call *c)
{
	gid_t groups[c->count + 1];

	for (uint32_t i = 0; i < c->count; i++)
		groups[i] = strtoul(c->str[i], NULL, 10);
	return setgroups(c->count, groups);
}

int op_user(struct call *c)
{
	uid_t uid = c->num[0];
	gid_t gid = c->num[1];

	if (prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0) < 0 || setresgid(gid, gid, gid) < 0)
		return -1;
	return setresuid(uid, uid, uid);
}

int op_capabilities(struct call *c)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct data[_LINUX_CAPABILITY_U32S_3];

	for (int i = 0; i < _LINUX_CAPABILITY_U32S_3; i++) {
		data[i].effective = c->num[0] >> 32 * i;
		data[i].permitted = c->num[1] >> 32 * i;
		data[i].inheritable = c->num[2] >> 32 * i;
	}
	if (syscall(SYS_capset, &header, data) < 0)
		return -1;
	for (unsigned long cap = 0; cap < 64; cap++)
		if (c->num[3] >> cap & 1 && prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, cap, 0, 0) < 0)
			return -1;
	return 0;
}

int op_seccomp(struct call *c)
{
	struct sock_fprog program = {
		.len = c->num[0] / sizeof(struct sock_filter),
		.filter = (struct sock_filter *)c->str[0],
	};

	return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &program);
}
