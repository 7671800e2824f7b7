//go:build ignore

/* Counts the block I/O of one user's containers. A container is a PID
 * namespace here, which every container has and none has to register.
 *
 * A read that fails yields zero, so a null or stale pointer counts nothing. */

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#include "kernel.h"

/* A cgroup's oldest sets of tasks may be empty, having served only on the way in. */
#define MAX_CSETS 8

#define list_entry(node, type, member) \
	((type *)((void *)(node) - __builtin_preserve_field_info(((type *)0)->member, BPF_FIELD_BYTE_OFFSET)))

/* Users read this through the loader, whose protocol changes with it. */
struct usage {
	__u64 born; /* when the namespace's init started, in nanoseconds after boot */
	__u64 read_bytes, write_bytes;
	__u64 read_ops, write_ops;
};

/* By the namespace's inode number. The kernel reuses those at once, so a new
 * container mostly replaces a dead one instead of evicting an idle one. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 2048);
	__type(key, __u32);
	__type(value, struct usage);
} storage_usage SEC(".maps");

/* The user whose containers are counted, set before loading. */
volatile const __u32 owner;

/* Only the outermost user namespace tells: those within it may belong to any of its ids. */
static __always_inline bool is_owned(struct task_struct *task)
{
	struct user_namespace *ns = BPF_CORE_READ(task, real_cred, user_ns);

	for (int i = 0; i < MAX_NS_LEVEL; i++) {
		int level = BPF_CORE_READ(ns, level);
		__u32 uid;

		if (level <= 1)
			return level == 1 && !bpf_core_read(&uid, sizeof(uid), &ns->owner) && uid == owner;
		ns = BPF_CORE_READ(ns, parent);
	}
	return false;
}

static __always_inline struct pid_namespace *pid_namespace_of(struct task_struct *task)
{
	struct pid *pid = BPF_CORE_READ(task, thread_pid);
	struct upid *innermost = (void *)&pid->numbers + BPF_CORE_READ(pid, level) * bpf_core_type_size(struct upid);

	return BPF_CORE_READ(innermost, ns);
}

/* Whether an array of states by controller has css. */
static __always_inline bool lists(const void *states, struct cgroup_subsys_state *css)
{
	struct cgroup_subsys_state *found;

	states += BPF_CORE_READ(css, ss, id) * sizeof(found);
	return !bpf_probe_read_kernel(&found, sizeof(found), states) && found == css;
}

static __always_inline bool is_in(struct task_struct *task, struct cgroup_subsys_state *css)
{
	struct css_set *cset = BPF_CORE_READ(task, cgroups);

	return lists(&cset->subsys, css);
}

/* The first page of a folio. The others have its address, or in newer kernels
 * perhaps a mask that makes it from their own, with the lowest bit set. */
static __always_inline struct page *head_of(struct page *page)
{
	unsigned long link = 0;

	if (bpf_core_field_exists(page->compound_info))
		link = BPF_CORE_READ(page, compound_info);
	else if (bpf_core_field_exists(page->compound_head))
		link = BPF_CORE_READ(page, compound_head);
	if (!(link & 1))
		return page;
	link--;

	bool is_mask = (link | (link - 1)) == ~0UL;

	return (void *)(is_mask ? (unsigned long)page & link : link);
}

/* The memory cgroup that pays for a bio's first page. A mem_cgroup begins with its state. */
static __always_inline struct cgroup_subsys_state *memcg_of(struct bio *bio)
{
	struct page *page = head_of(BPF_CORE_READ(bio, bi_io_vec, bv_page));

	if (!bpf_core_field_exists(page->memcg_data))
		return NULL;

	unsigned long payer = BPF_CORE_READ(page, memcg_data);

	if (payer & 3) /* It is kernel memory. */
		return NULL;

	/* Newer kernels put an obj_cgroup between the two. No type says so, but
	 * only a true state is listed by its cgroup. */
	struct cgroup_subsys_state *css = (void *)payer;
	struct cgroup *cgroup = BPF_CORE_READ(css, cgroup);
	struct obj_cgroup *objcg = (void *)payer;

	if (lists(&cgroup->subsys, css))
		return css;
	return bpf_core_field_exists(objcg->memcg) ? (void *)BPF_CORE_READ(objcg, memcg) : NULL;
}

static __always_inline struct task_struct *first_task(struct cgroup *cgroup)
{
	struct list_head *links = &cgroup->cset_links, *node = links;

	for (int i = 0; i < MAX_CSETS; i++) {
		struct cgrp_cset_link *link;
		struct list_head *tasks, *first;

		node = BPF_CORE_READ(node, next);
		if (!node || node == links)
			break;
		link = list_entry(node, struct cgrp_cset_link, cset_link);
		tasks = &BPF_CORE_READ(link, cset)->tasks;
		first = BPF_CORE_READ(tasks, next);
		if (first != tasks)
			return list_entry(first, struct task_struct, cg_list);
	}
	return NULL;
}

/* Finds a task of the container whose dirty pages a kernel worker is writing
 * back. Going by the pages' memory cgroup, not the bio's io cgroup, works on
 * cgroups v1 too, and where systemd keeps the io controller from its users. */
static __always_inline struct task_struct *dirtier_of(struct bio *bio)
{
	struct cgroup_subsys_state *memcg = memcg_of(bio);
	struct cgroup *cgroup = BPF_CORE_READ(memcg, cgroup);
	struct kernfs_iattrs *attrs = BPF_CORE_READ(cgroup, kn, iattr);
	struct task_struct *task, *init;
	struct pid_namespace *ns;
	__u32 uid;

	/* A directory with no attributes is root's. */
	bpf_core_read(&uid, sizeof(uid), &attrs->ia_uid);
	if (!cgroup || uid != owner)
		return NULL;
	task = first_task(cgroup);
	ns = pid_namespace_of(task);
	init = BPF_CORE_READ(ns, child_reaper);
	/* A container that shares its parent's cgroup has no pages to call its own. */
	if (!is_in(init, memcg) || is_in(BPF_CORE_READ(init, real_parent), memcg))
		return NULL;
	return task;
}

/* Global, so that the verifier checks it once and not for each level. */
__noinline int storage_add(__u32 inum, __u64 born, bool write, __u32 bytes)
{
	struct usage *usage = bpf_map_lookup_elem(&storage_usage, &inum);

	if (!usage || usage->born != born) {
		struct usage fresh = {.born = born};

		bpf_map_update_elem(&storage_usage, &inum, &fresh, usage ? BPF_EXIST : BPF_NOEXIST);
		usage = bpf_map_lookup_elem(&storage_usage, &inum);
		if (!usage)
			return 0;
	}
	__sync_fetch_and_add(write ? &usage->write_bytes : &usage->read_bytes, bytes);
	__sync_fetch_and_add(write ? &usage->write_ops : &usage->read_ops, 1);
	return 0;
}

SEC("raw_tracepoint/block_bio_queue")
int storage_metrics(struct bpf_raw_tracepoint_args *ctx)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct bio *bio = (void *)ctx->args[0];
	__u32 flags = BPF_CORE_READ(bio, bi_opf), op = flags & REQ_OP_MASK;
	__u32 bytes = BPF_CORE_READ(bio, bi_iter.bi_size);
	struct pid_namespace *ns;

	if (!bytes || (op != REQ_OP_READ && op != REQ_OP_WRITE))
		return 0;
	/* A stacked device is passing on what was counted above it. */
	if (BPF_CORE_READ(task, bio_list))
		return 0;
	if (BPF_CORE_READ(task, flags) & PF_WQ_WORKER) {
		/* So is a worker with a clone. Metadata pages are shared by all who use the disk. */
		if (op != REQ_OP_WRITE || flags & REQ_META || BPF_CORE_READ(bio, bi_flags) & BIO_CLONED)
			return 0;
		task = dirtier_of(bio);
	}
	if (!is_owned(task))
		return 0;

	/* Any level may be the container: it can hold namespaces, and yoq can run in one. */
	ns = pid_namespace_of(task);
	for (int i = 0; i < MAX_NS_LEVEL && BPF_CORE_READ(ns, level); i++) {
		storage_add(BPF_CORE_READ(ns, ns.inum), BPF_CORE_READ(ns, child_reaper, start_boottime), op == REQ_OP_WRITE, bytes);
		ns = BPF_CORE_READ(ns, parent);
	}
	return 0;
}

/* The kernel lets only such programs read its memory. */
char LICENSE[] SEC("license") = "Dual MIT/GPL";
