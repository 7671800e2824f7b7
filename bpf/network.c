//go:build ignore

/* The network's programs share maps, so they are one object. That also spares
 * each start five more parses and uploads of type information. */

#include "dns_intercept.c"
#include "gpu_prio.c"
#include "lb.c"
#include "metrics.c"
#include "policy.c"
#include "port_map.c"

/* The kernel offers bpf_fib_lookup only under a licence that the GPL accepts. */
char licence[] SEC("license") = "Dual MIT/GPL";
