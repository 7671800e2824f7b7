/* The fields of the kernel's own structures that storage_metrics.c reads.
 * Their offsets come from the running kernel's BTF at load time. */
#pragma once

#include <linux/types.h>

#define BIO_CLONED (1 << 1)
#define PF_WQ_WORKER 0x20
#define REQ_OP_MASK 0xff
#define REQ_OP_READ 0
#define REQ_OP_WRITE 1
#define REQ_META (1 << 12)

/* How deep PID and user namespaces nest. */
#define MAX_NS_LEVEL 33

typedef struct {
	__u32 val;
} kuid_t;

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct list_head {
	struct list_head *next;
};

struct page {
	unsigned long compound_head, compound_info; /* One field, before and after its renaming. */
	unsigned long memcg_data;
};

struct obj_cgroup {
	struct mem_cgroup *memcg;
};

struct bio_vec {
	struct page *bv_page;
};

struct bvec_iter {
	unsigned int bi_size;
};

struct bio {
	unsigned int bi_opf;
	unsigned short bi_flags;
	struct bvec_iter bi_iter;
	struct bio_vec *bi_io_vec;
};

struct ns_common {
	unsigned int inum;
};

struct user_namespace {
	struct user_namespace *parent;
	int level;
	kuid_t owner;
};

struct pid_namespace {
	struct task_struct *child_reaper;
	unsigned int level;
	struct pid_namespace *parent;
	struct ns_common ns;
};

struct upid {
	struct pid_namespace *ns;
};

struct pid {
	unsigned int level;
	struct upid numbers[1];
};

struct cred {
	struct user_namespace *user_ns;
};

struct kernfs_iattrs {
	kuid_t ia_uid;
};

struct kernfs_node {
	struct kernfs_iattrs *iattr;
};

struct cgroup {
	struct kernfs_node *kn;
	struct list_head cset_links;
	struct cgroup_subsys_state *subsys[1];
};

struct cgroup_subsys {
	int id;
};

struct cgroup_subsys_state {
	struct cgroup *cgroup;
	struct cgroup_subsys *ss;
};

struct css_set {
	struct cgroup_subsys_state *subsys[1];
	struct list_head tasks;
};

struct cgrp_cset_link {
	struct css_set *cset;
	struct list_head cset_link;
};

struct task_struct {
	unsigned int flags;
	struct task_struct *real_parent;
	struct pid *thread_pid;
	__u64 start_boottime;
	const struct cred *real_cred;
	struct bio_list *bio_list;
	struct css_set *cgroups;
	struct list_head cg_list;
};

#pragma clang attribute pop
