/* A sched_ext scheduler that leaves everything to the kernel's defaults. */
struct sched_ext_ops {
	int (*init)(void);
	char name[128];
};

__attribute__((section("struct_ops.s/init"))) int rival_init(void *context) { return 0; }
__attribute__((section(".struct_ops.link"))) struct sched_ext_ops rival = { (void *)rival_init, "rival" };
__attribute__((section("license"))) char rival_license[] = "GPL";
