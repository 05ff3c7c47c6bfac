// SPDX-License-Identifier: GPL-2.0-only
/*
 * This file holds what rustc cannot emit: the sched_ext_ops table, CO-RE field
 * accesses and kfunc declarations. It makes no scheduling decision. The fx_*
 * functions are called from src/kernel.rs, the on_* functions are defined in
 * src/lib.rs, and the linker inlines in both directions.
 *
 * Structures list only the fields in use; libbpf finds their real offsets.
 */
typedef unsigned short u16;
typedef int s32;
typedef unsigned int u32;
typedef long long s64;
typedef unsigned long long u64;

#define SEC(name) __attribute__((section(name), used))
#define KFUNC __attribute__((section(".ksyms")))
#define WEAK_KFUNC __attribute__((section(".ksyms"), weak))
#define SHIM __attribute__((always_inline))

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct cpumask { unsigned long bits[1]; };
struct kernfs_node { u64 id; };
struct cgroup_subsys_state { struct cgroup *cgroup; struct cgroup_subsys_state *parent; };
struct cgroup { struct cgroup_subsys_state self; struct kernfs_node *kn; };
struct css_set { struct cgroup *dfl_cgrp; };
struct sched_ext_entity { u32 weight; u64 slice; u64 dsq_vtime; };
struct sched_entity { u64 sum_exec_runtime; };
struct thread_info { u32 cpu; };
struct task_struct {
	struct thread_info thread_info;
	int pid, tgid;
	int nr_cpus_allowed;
	const struct cpumask *cpus_ptr;
	struct task_struct *real_parent;
	struct task_struct *group_leader;
	struct css_set *cgroups;
	struct sched_entity se;
	struct sched_ext_entity scx;
};
struct pt_regs { unsigned long bx, cx, dx, si, di, orig_ax, ip; u16 cs; };
struct scx_init_task_args { _Bool fork; struct cgroup *cgroup; };
struct scx_cgroup_init_args { u32 weight; u64 bw_period_us, bw_quota_us, bw_burst_us; _Bool sched_idle; };
enum scx_exit_kind { SCX_EXIT_NONE };
struct scx_exit_info { enum scx_exit_kind kind; s64 exit_code; const char *reason; char *msg; };
#pragma clang attribute pop

enum scx_enq_flags { SCX_ENQ_IMMED = 1ULL << 33 };

/* These tell whether the running kernel has a field or an enumerator. */
#define HAS_FIELD(field) __builtin_preserve_field_info(field, 2)
#define HAS_ENUMERATOR(type, name) __builtin_preserve_enum_value(*(typeof(type) *)name, 0)

struct bpf_timer { u64 opaque[2]; };
struct bpf_iter_num { u64 opaque[1]; };
struct bpf_iter_scx_dsq { u64 opaque[6]; };
struct scx_bpf_dsq_insert_vtime_args { u64 dsq_id, slice, vtime, enq_flags; };

/* BPF helpers are declared by their numbers in the BPF ABI. */
static void *(*const bpf_map_lookup_elem)(void *, const void *) = (void *)1;
static long (*const bpf_map_update_elem)(void *, const void *, const void *, u64) = (void *)2;
static long (*const bpf_map_delete_elem)(void *, const void *) = (void *)3;
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static u32 (*const bpf_get_smp_processor_id)(void) = (void *)8;
static long (*const bpf_probe_read_user)(void *, u32, u64) = (void *)112;
static long (*const bpf_probe_read_kernel_str)(void *, u32, const void *) = (void *)115;
static void *(*const bpf_task_storage_get)(void *, struct task_struct *, void *, u64) = (void *)156;
static struct task_struct *(*const bpf_get_current_task_btf)(void) = (void *)158;
static long (*const bpf_timer_init)(struct bpf_timer *, void *, u64) = (void *)169;
static long (*const bpf_timer_set_callback)(struct bpf_timer *, void *) = (void *)170;
static long (*const bpf_timer_start)(struct bpf_timer *, u64, u64) = (void *)171;
static struct pt_regs *(*const bpf_task_pt_regs)(struct task_struct *) = (void *)175;

s32 scx_bpf_create_dsq(u64 dsq, s32 node) KFUNC;
s32 scx_bpf_dsq_nr_queued(u64 dsq) KFUNC;
void scx_bpf_kick_cpu(s32 cpu, u64 flags) KFUNC;
_Bool scx_bpf_test_and_clear_cpu_idle(s32 cpu) KFUNC;
s32 scx_bpf_pick_idle_cpu(const struct cpumask *allowed, u64 flags) KFUNC;
s32 scx_bpf_pick_any_cpu(const struct cpumask *allowed, u64 flags) KFUNC;
const struct cpumask *scx_bpf_get_idle_cpumask(void) KFUNC;
const struct cpumask *scx_bpf_get_idle_smtmask(void) KFUNC;
void scx_bpf_put_idle_cpumask(const struct cpumask *mask) KFUNC;
_Bool bpf_cpumask_test_cpu(u32 cpu, const struct cpumask *mask) KFUNC;
_Bool bpf_cpumask_intersects(const struct cpumask *a, const struct cpumask *b) KFUNC;
int bpf_iter_num_new(struct bpf_iter_num *it, int start, int end) KFUNC;
int *bpf_iter_num_next(struct bpf_iter_num *it) KFUNC;
void bpf_iter_num_destroy(struct bpf_iter_num *it) KFUNC;
int bpf_iter_scx_dsq_new(struct bpf_iter_scx_dsq *it, u64 dsq, u64 flags) KFUNC;
struct task_struct *bpf_iter_scx_dsq_next(struct bpf_iter_scx_dsq *it) KFUNC;
void bpf_iter_scx_dsq_destroy(struct bpf_iter_scx_dsq *it) KFUNC;

/*
 * These kfuncs differ between kernel versions, and the newest form comes first. libbpf
 * drops the last "___" suffix of a name. A weak kfunc is null if the kernel lacks it or
 * has another prototype for it, so a name may be declared in several forms. Linux is
 * going to give the plain names to the "___v2" forms, which "___renamed" stands for.
 */
_Bool scx_bpf_dsq_insert___renamed(struct task_struct *, u64, u64, u64) WEAK_KFUNC;
_Bool scx_bpf_dsq_insert___v2___new(struct task_struct *, u64, u64, u64) WEAK_KFUNC;
void scx_bpf_dsq_insert___old(struct task_struct *, u64, u64, u64) WEAK_KFUNC;
void scx_bpf_dispatch(struct task_struct *, u64, u64, u64) WEAK_KFUNC;
_Bool __scx_bpf_dsq_insert_vtime(struct task_struct *, struct scx_bpf_dsq_insert_vtime_args *) WEAK_KFUNC;
void scx_bpf_dsq_insert_vtime(struct task_struct *, u64, u64, u64, u64) WEAK_KFUNC;
void scx_bpf_dispatch_vtime(struct task_struct *, u64, u64, u64, u64) WEAK_KFUNC;
_Bool scx_bpf_dsq_move_to_local___renamed(u64, u64) WEAK_KFUNC;
_Bool scx_bpf_dsq_move_to_local___v2___new(u64, u64) WEAK_KFUNC;
_Bool scx_bpf_dsq_move_to_local___old(u64) WEAK_KFUNC;
_Bool scx_bpf_consume(u64) WEAK_KFUNC;
void scx_bpf_dsq_reenq(u64, u64) WEAK_KFUNC;
u32 scx_bpf_reenqueue_local(void) WEAK_KFUNC;
u64 scx_bpf_now(void) WEAK_KFUNC;
_Bool scx_bpf_task_set_slice(struct task_struct *, u64) WEAK_KFUNC;

/* TASK_WORDS is the size of futexd_policy::task::Task, from build.rs. */
struct task_state { u64 words[TASK_WORDS]; };
struct {
	int (*type)[29];	/* BPF_MAP_TYPE_TASK_STORAGE */
	int (*map_flags)[1];	/* BPF_F_NO_PREALLOC */
	int *key;
	struct task_state *value;
} tasks SEC(".maps");

/* This map stores each process's group number with its leader. Only the loader writes it. */
struct {
	int (*type)[29];
	int (*map_flags)[1];
	int *key;
	u64 *value;
} groups SEC(".maps");

/* This map stores the CPU, plus one, that the loader has gathered a thread on. */
struct {
	int (*type)[29];
	int (*map_flags)[1];
	int *key;
	u64 *value;
} directions SEC(".maps");

/* CGROUP_WORDS is the size of futexd_policy::cgroup::Cgroup. The key is the cgroup's ID. */
struct cgroup_state { u64 words[CGROUP_WORDS]; };
struct {
	int (*type)[1];		/* BPF_MAP_TYPE_HASH */
	int (*max_entries)[MAX_CGROUPS];
	u64 *key;
	struct cgroup_state *value;
} cgroups SEC(".maps");

/* Each CPU has a timer that stands in for a tick that has stopped. */
struct cpu_timer { struct bpf_timer timer; };
struct {
	int (*type)[2];		/* BPF_MAP_TYPE_ARRAY */
	int (*max_entries)[MAX_CPUS];
	u32 *key;
	struct cpu_timer *value;
} timers SEC(".maps");

/* These are macros because libbpf would look for a typedef's name in the kernel. */
#define task struct task_struct
#define mask const struct cpumask

SHIM u64 fx_now(void) { return scx_bpf_now ? scx_bpf_now() : bpf_ktime_get_ns(); }
SHIM u32 fx_this_cpu(void) { return bpf_get_smp_processor_id(); }
SHIM long fx_read_user(u32 *to, u64 from) { return bpf_probe_read_user(to, sizeof(*to), from); }

SHIM void fx_range_new(struct bpf_iter_num *it, u32 end) { bpf_iter_num_new(it, 0, end); }
SHIM int *fx_range_next(struct bpf_iter_num *it) { return bpf_iter_num_next(it); }
SHIM void fx_range_destroy(struct bpf_iter_num *it) { bpf_iter_num_destroy(it); }

SHIM task *fx_current(void) { return bpf_get_current_task_btf(); }
SHIM void *fx_task_state(task *p, u64 create) { return bpf_task_storage_get(&tasks, p, 0, create); }
SHIM u64 *fx_task_group(task *p) { return bpf_task_storage_get(&groups, p, 0, 0); }
SHIM u64 *fx_task_direction(task *p) { return bpf_task_storage_get(&directions, p, 0, 0); }
SHIM u32 fx_task_tid(task *p) { return p->pid; }
SHIM u32 fx_task_tgid(task *p) { return p->tgid; }
SHIM u32 fx_task_cpu(task *p) { return p->thread_info.cpu; }
SHIM u32 fx_task_cpu_count(task *p) { return p->nr_cpus_allowed; }
SHIM mask *fx_task_cpus(task *p) { return p->cpus_ptr; }
SHIM u32 fx_task_weight(task *p) { return p->scx.weight; }
SHIM u64 fx_task_cpu_time(task *p) { return p->se.sum_exec_runtime; }
SHIM u64 fx_task_slice(task *p) { return p->scx.slice; }
SHIM u64 fx_task_vtime(task *p) { return p->scx.dsq_vtime; }
SHIM task *fx_task_parent(task *p) { return p->real_parent; }
SHIM task *fx_task_leader(task *p) { return p->group_leader; }
SHIM struct cgroup *fx_task_cgroup(task *p) { return p->cgroups->dfl_cgrp; }
SHIM u64 fx_cgroup_id(struct cgroup *group) { return group->kn->id; }
/* BPF reads through a null pointer as zero, so the root's parent is null. */
SHIM struct cgroup *fx_cgroup_parent(struct cgroup *group) { return group->self.parent->cgroup; }
SHIM void *fx_cgroup_state(u64 id) { return bpf_map_lookup_elem(&cgroups, &id); }
SHIM void fx_cgroup_state_create(u64 id) { bpf_map_update_elem(&cgroups, &id, &(struct cgroup_state){}, 0); }
SHIM void fx_cgroup_state_delete(u64 id) { bpf_map_delete_elem(&cgroups, &id); }

SHIM struct pt_regs *fx_task_regs(task *p) { return bpf_task_pt_regs(p); }
SHIM u64 fx_regs_orig_ax(struct pt_regs *regs) { return regs->orig_ax; }
SHIM u64 fx_regs_ip(struct pt_regs *regs) { return regs->ip; }
SHIM u64 fx_regs_cs(struct pt_regs *regs) { return regs->cs; }
SHIM u64 fx_regs_bx(struct pt_regs *regs) { return regs->bx; }
SHIM u64 fx_regs_cx(struct pt_regs *regs) { return regs->cx; }
SHIM u64 fx_regs_dx(struct pt_regs *regs) { return regs->dx; }
SHIM u64 fx_regs_si(struct pt_regs *regs) { return regs->si; }
SHIM u64 fx_regs_di(struct pt_regs *regs) { return regs->di; }

SHIM u32 fx_mask_has(mask *set, u32 cpu) { return bpf_cpumask_test_cpu(cpu, set); }
SHIM u32 fx_mask_meets(mask *a, mask *b) { return bpf_cpumask_intersects(a, b); }
SHIM mask *fx_idle_cpus(void) { return scx_bpf_get_idle_cpumask(); }
SHIM mask *fx_idle_cores(void) { return scx_bpf_get_idle_smtmask(); }
SHIM void fx_idle_put(mask *set) { scx_bpf_put_idle_cpumask(set); }
SHIM u32 fx_claim_idle(u32 cpu) { return scx_bpf_test_and_clear_cpu_idle(cpu); }
SHIM s32 fx_pick_idle(mask *allowed) { return scx_bpf_pick_idle_cpu(allowed, 0); }
SHIM s32 fx_pick_any(mask *allowed) { return scx_bpf_pick_any_cpu(allowed, 0); }
SHIM void fx_kick(u32 cpu, u64 flags) { scx_bpf_kick_cpu(cpu, flags); }

SHIM s32 fx_queue_create(u64 dsq) { return scx_bpf_create_dsq(dsq, -1); }
SHIM s32 fx_queue_len(u64 dsq) { return scx_bpf_dsq_nr_queued(dsq); }
SHIM void fx_iter_new(struct bpf_iter_scx_dsq *it, u64 dsq) { bpf_iter_scx_dsq_new(it, dsq, 0); }
SHIM task *fx_iter_next(struct bpf_iter_scx_dsq *it) { return bpf_iter_scx_dsq_next(it); }
SHIM void fx_iter_destroy(struct bpf_iter_scx_dsq *it) { bpf_iter_scx_dsq_destroy(it); }
SHIM u32 fx_can_requeue_anywhere(void) { return !!scx_bpf_dsq_reenq; }
SHIM u64 fx_immediate_flag(void) { return HAS_ENUMERATOR(enum scx_enq_flags, SCX_ENQ_IMMED) ? 1ULL << 33 : 0; }

SHIM void fx_requeue(u64 dsq)
{
	if (scx_bpf_dsq_reenq)
		scx_bpf_dsq_reenq(dsq, 0);
	else if (scx_bpf_reenqueue_local)
		scx_bpf_reenqueue_local();
}

SHIM void fx_task_set_slice(task *p, u64 slice)
{
	if (scx_bpf_task_set_slice)
		scx_bpf_task_set_slice(p, slice);
	else
		p->scx.slice = slice;
}

SHIM void fx_insert(task *p, u64 dsq, u64 slice, u64 flags)
{
	if (scx_bpf_dsq_insert___renamed)
		scx_bpf_dsq_insert___renamed(p, dsq, slice, flags);
	else if (scx_bpf_dsq_insert___v2___new)
		scx_bpf_dsq_insert___v2___new(p, dsq, slice, flags);
	else if (scx_bpf_dsq_insert___old)
		scx_bpf_dsq_insert___old(p, dsq, slice, flags);
	else
		scx_bpf_dispatch(p, dsq, slice, flags);
}

SHIM void fx_insert_vtime(task *p, u64 dsq, u64 slice, u64 vtime)
{
	struct scx_bpf_dsq_insert_vtime_args args = { dsq, slice, vtime, 0 };

	if (__scx_bpf_dsq_insert_vtime)
		__scx_bpf_dsq_insert_vtime(p, &args);
	else if (scx_bpf_dsq_insert_vtime)
		scx_bpf_dsq_insert_vtime(p, dsq, slice, vtime, 0);
	else
		scx_bpf_dispatch_vtime(p, dsq, slice, vtime, 0);
}

SHIM u32 fx_move_to_local(u64 dsq)
{
	if (scx_bpf_dsq_move_to_local___renamed)
		return scx_bpf_dsq_move_to_local___renamed(dsq, 0);
	if (scx_bpf_dsq_move_to_local___v2___new)
		return scx_bpf_dsq_move_to_local___v2___new(dsq, 0);
	if (scx_bpf_dsq_move_to_local___old)
		return scx_bpf_dsq_move_to_local___old(dsq);
	return scx_bpf_consume(dsq);
}

SHIM void fx_copy_string(char *to, u32 size, const char *from) { bpf_probe_read_kernel_str(to, size, from); }

s32 on_select_cpu(task *p, u32 prev_cpu);
void on_enqueue(task *p, u64 flags);
void on_dispatch(u32 cpu, task *prev);
void on_running(task *p);
void on_stopping(task *p, u32 runnable);
void on_tick(task *p);
void on_cpu_release(u32 cpu);
void on_init_task(task *p, u32 fork, struct cgroup *group);
void on_cgroup_init(struct cgroup *group);
void on_cgroup_exit(struct cgroup *group);
void on_cgroup_move(task *p, struct cgroup *to);
void on_cgroup_set_weight(struct cgroup *group, u32 weight);
void on_cgroup_set_bandwidth(struct cgroup *group, u64 period_us, u64 quota_us, u64 burst_us);
void on_cgroup_set_idle(struct cgroup *group, u32 idle);
void on_timer(u32 cpu);
s32 on_init(void);
void on_exit(u32 kind, u64 code, const char *reason, const char *message);

static int timer_fired(void *map, u32 *cpu, struct cpu_timer *value)
{
	on_timer(*cpu);
	return 0;
}

SHIM void fx_timer_create(u32 cpu)
{
	struct bpf_timer *timer = bpf_map_lookup_elem(&timers, &cpu);

	if (timer) {
		bpf_timer_init(timer, &timers, 1 /* CLOCK_MONOTONIC */);
		bpf_timer_set_callback(timer, timer_fired);
	}
}

SHIM void fx_timer_start(u32 cpu, u64 delay)
{
	struct bpf_timer *timer = bpf_map_lookup_elem(&timers, &cpu);

	if (timer)
		bpf_timer_start(timer, delay, 0);
}

/* A struct_ops program gets its arguments as an array of 64-bit words. */
#define OP(name) SEC("struct_ops/" #name) s32 futexd_##name(u64 *arg)

OP(select_cpu) { return on_select_cpu((task *)arg[0], arg[1]); }
OP(enqueue) { on_enqueue((task *)arg[0], arg[1]); return 0; }
OP(dispatch) { on_dispatch(arg[0], (task *)arg[1]); return 0; }
OP(running) { on_running((task *)arg[0]); return 0; }
OP(stopping) { on_stopping((task *)arg[0], (unsigned char)arg[1]); return 0; }
OP(tick) { on_tick((task *)arg[0]); return 0; }
OP(cpu_release) { on_cpu_release(arg[0]); return 0; }
OP(cgroup_exit) { on_cgroup_exit((void *)arg[0]); return 0; }
OP(cgroup_move) { on_cgroup_move((task *)arg[0], (void *)arg[2]); return 0; }
OP(cgroup_set_weight) { on_cgroup_set_weight((void *)arg[0], arg[1]); return 0; }
OP(cgroup_set_bandwidth) { on_cgroup_set_bandwidth((void *)arg[0], arg[1], arg[2], arg[3]); return 0; }
OP(cgroup_set_idle) { on_cgroup_set_idle((void *)arg[0], (unsigned char)arg[1]); return 0; }
OP(cgroup_init)
{
	struct cgroup *group = (void *)arg[0];
	struct scx_cgroup_init_args *args = (void *)arg[1];

	on_cgroup_init(group);
	on_cgroup_set_weight(group, args->weight);
	if (HAS_FIELD(args->bw_quota_us))
		on_cgroup_set_bandwidth(group, args->bw_period_us, args->bw_quota_us, args->bw_burst_us);
	if (HAS_FIELD(args->sched_idle))
		on_cgroup_set_idle(group, args->sched_idle);
	return 0;
}
OP(init_task)
{
	struct scx_init_task_args *args = (void *)arg[1];

	on_init_task((task *)arg[0], args->fork, HAS_FIELD(args->cgroup) ? args->cgroup : 0);
	return 0;
}
SEC("struct_ops.s/init") s32 futexd_init(u64 *arg) { return on_init(); }
OP(exit)
{
	struct scx_exit_info *info = (void *)arg[0];

	on_exit(info->kind, info->exit_code, info->reason, info->msg);
	return 0;
}

/* The loader writes the time-out, and clears the callbacks that the kernel lacks; see src/scx/ops.rs. */
struct sched_ext_ops {
	u32 timeout_ms;
	s32 (*cpu_release)(u64 *), (*cgroup_init)(u64 *), (*cgroup_exit)(u64 *), (*cgroup_move)(u64 *);
	s32 (*cgroup_set_weight)(u64 *), (*cgroup_set_bandwidth)(u64 *), (*cgroup_set_idle)(u64 *);
	s32 (*select_cpu)(u64 *), (*enqueue)(u64 *), (*dispatch)(u64 *);
	s32 (*running)(u64 *), (*stopping)(u64 *), (*tick)(u64 *);
	s32 (*init_task)(u64 *), (*init)(u64 *), (*exit)(u64 *);
	u64 flags;
	char name[128];
};

SEC(".struct_ops.link") struct sched_ext_ops futexd_ops = {
	.select_cpu = futexd_select_cpu,
	.enqueue = futexd_enqueue,
	.dispatch = futexd_dispatch,
	.running = futexd_running,
	.stopping = futexd_stopping,
	.tick = futexd_tick,
	.cpu_release = futexd_cpu_release,
	.init_task = futexd_init_task,
	.cgroup_init = futexd_cgroup_init,
	.cgroup_exit = futexd_cgroup_exit,
	.cgroup_move = futexd_cgroup_move,
	.cgroup_set_weight = futexd_cgroup_set_weight,
	.cgroup_set_bandwidth = futexd_cgroup_set_bandwidth,
	.cgroup_set_idle = futexd_cgroup_set_idle,
	.init = futexd_init,
	.exit = futexd_exit,
	.flags = 1 << 1,	/* SCX_OPS_ENQ_LAST */
	.name = "futexd",
};

SEC("license") char futexd_license[] = "GPL";
