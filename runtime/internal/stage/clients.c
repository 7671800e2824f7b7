/* The commands attached to a supervisor. All read from one backlog, each at
 * its own pace, and none can block the supervisor. */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "stage.h"

static struct client {
	int sock;
	size_t sent; /* of the backlog */
} clients[MAX_CLIENTS];
static int client_count;

static char *backlog;
static size_t backlog_size;

void clients_add(int sock)
{
	clients[client_count++] = (struct client){ sock, backlog_size };
}

void clients_accept(int terminal)
{
	struct frame hello = { .kind = FRAME_HELLO };
	struct {
		struct frame header;
		char data[8];
	} full = { { .kind = FRAME_HELLO, .size = sizeof(full.data) }, "full" };
	int sock = accept4(FD_LISTENER, NULL, NULL, SOCK_CLOEXEC);

	if (sock < 0)
		return;
	if (client_count == MAX_CLIENTS) {
		/* Told, since a silent hang-up would mean that we have been killed. */
		stage_send(sock, &full, sizeof(full), -1, MSG_DONTWAIT);
		close(sock);
	} else if (stage_send(sock, &hello, sizeof(hello), terminal, MSG_DONTWAIT) > 0) {
		clients_add(sock);
	} else {
		close(sock);
	}
}

/* A client that has gone is left for clients_serve to drop, since messages
 * that it sent first may still wait to be read. */
static void flush(struct client *c)
{
	ssize_t n;

	if (c->sent == backlog_size)
		return;
	n = stage_send(c->sock, backlog + c->sent, backlog_size - c->sent, -1, MSG_DONTWAIT);
	if (n >= 0)
		c->sent += n;
	else if (errno != EAGAIN)
		c->sent = backlog_size;
}

bool clients_behind(void)
{
	for (int i = 0; i < client_count; i++)
		if (clients[i].sent < backlog_size)
			return true;
	return false;
}

void clients_queue(const void *frame, size_t size)
{
	if (client_count == 0)
		return;
	if (!clients_behind()) {
		backlog_size = 0;
		for (int i = 0; i < client_count; i++)
			clients[i].sent = 0;
	}
	backlog = realloc(backlog, backlog_size + size);
	if (!backlog)
		_exit(1); /* The next command adopts the container. */
	memcpy(backlog + backlog_size, frame, size);
	backlog_size += size;
	for (int i = 0; i < client_count; i++)
		flush(&clients[i]);
}

int clients_watch(struct pollfd *fds)
{
	for (int i = 0; i < client_count; i++)
		fds[i] = (struct pollfd){
			.fd = clients[i].sock,
			.events = POLLIN | (clients[i].sent < backlog_size ? POLLOUT : 0),
		};
	return client_count;
}

/* Reads all that the client has sent; returns whether it is still there. */
static bool listen_to(const struct client *c, int *terminal)
{
	for (;;) {
		char message;
		scoped int fd = -1;
		ssize_t n = stage_receive(c->sock, &message, 1, &fd);

		if (n <= 0)
			return n < 0 && errno == EAGAIN;
		if (message == MESSAGE_HOLD)
			dup3(fd, FD_HELD, O_CLOEXEC);
		if (message == MESSAGE_TERMINAL && *terminal < 0)
			*terminal = fcntl(fd, F_DUPFD_CLOEXEC, FD_COUNT);
	}
}

void clients_serve(const struct pollfd *fds, int count, int *terminal)
{
	for (int i = count - 1; i >= 0; i--) {
		if (fds[i].revents & POLLOUT)
			flush(&clients[i]);
		if (fds[i].revents & ~POLLOUT && !listen_to(&clients[i], terminal)) {
			close(clients[i].sock);
			clients[i] = clients[--client_count];
		}
	}
}
