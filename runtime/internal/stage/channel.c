/* Bytes and descriptors over a Unix socket. */
#include <string.h>
#include <sys/socket.h>

#include "stage.h"

union one_fd {
	struct cmsghdr header;
	char space[CMSG_SPACE(sizeof(int))];
};

ssize_t stage_send(int sock, const void *data, size_t size, int fd, int flags)
{
	struct iovec iov = { (void *)data, size };
	struct msghdr msg = { .msg_iov = &iov, .msg_iovlen = 1 };
	union one_fd control = { 0 };

	if (fd >= 0) {
		control.header.cmsg_level = SOL_SOCKET;
		control.header.cmsg_type = SCM_RIGHTS;
		control.header.cmsg_len = CMSG_LEN(sizeof(fd));
		memcpy(CMSG_DATA(&control.header), &fd, sizeof(fd));
		msg.msg_control = &control;
		msg.msg_controllen = sizeof(control);
	}
	return TEMP_FAILURE_RETRY(sendmsg(sock, &msg, flags | MSG_NOSIGNAL));
}

ssize_t stage_receive(int sock, void *data, size_t size, int *fd)
{
	struct iovec iov = { data, size };
	union one_fd control = { 0 };
	struct msghdr msg = {
		.msg_iov = &iov,
		.msg_iovlen = 1,
		.msg_control = &control,
		.msg_controllen = sizeof(control),
	};
	ssize_t n = TEMP_FAILURE_RETRY(recvmsg(sock, &msg, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));

	*fd = -1;
	if (n > 0 && control.header.cmsg_type == SCM_RIGHTS)
		memcpy(fd, CMSG_DATA(&control.header), sizeof(*fd));
	return n;
}

int stage_reply(int32_t failed, int error, int32_t value, int fd)
{
	struct reply reply = { failed, error, value };

	return stage_send(FD_CHANNEL, &reply, sizeof(reply), fd, 0) < 0 ? -1 : 0;
}
