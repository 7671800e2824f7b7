package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/network"
)

// envFlags are shared by run, create and exec.
type envFlags struct {
	files, variables []string
}

func (f *envFlags) register(flags *pflag.FlagSet) {
	flags.FuncP("env", "e", "Set a variable: `NAME=value`, or NAME to pass yours on", all(&f.variables, container.ParseEnv))
	flags.StringArrayVar(&f.files, "env-file", nil, "Read variables from a `file`")
}

// read must follow openEngine: a file may be a pipe, which can be read only once.
func (f *envFlags) read() ([]string, error) {
	var env []string
	for _, file := range f.files {
		if err := all(&env, container.ReadEnvFile)(file); err != nil {
			return nil, err
		}
	}
	return container.MergeEnv(env, f.variables), nil
}

// containerFlags are shared by run and create.
type containerFlags struct {
	engine.Request
	env              envFlags
	capAdd, capDrop  []string
	platform         string
	quiet, sensitive bool
}

func (f *containerFlags) register(cmd *cobra.Command) {
	f.Config = container.Defaults()
	f.Config.Labels = map[string]string{}
	flags, c := cmd.Flags(), &f.Config
	flags.SetInterspersed(false)
	alias(flags, map[string]string{"pids-limit": "pids", "net-alias": "network-alias"})
	flags.Bool("help", false, "Show this help") // Declared here, since -h is the hostname.

	flags.StringVar(&f.Name, "name", "", "The container's `name`, also in DNS and as its hostname")
	flags.FuncP("label", "l", "Attach a `key=value` label", label(c.Labels))
	flags.Func("pull", "When to pull the image: `missing`, always or never", one(&f.Pull, engine.ParsePullPolicy))
	flags.StringVar(&f.platform, "platform", "", "The image's `os/arch`, if not this machine's")
	flags.BoolVarP(&f.quiet, "quiet", "q", false, "Show no progress while pulling")
	flags.BoolVar(&c.AutoRemove, "rm", false, "Remove the container, and its anonymous volumes, when it ends")
	flags.Func("restart", "Restart `policy`: no, always, unless-stopped or on-failure[:COUNT]", one(&c.Restart, container.ParseRestartPolicy))
	flags.Func("stop-signal", "The `signal` that stop sends (default the image's, or TERM)", func(s string) error {
		_, err := container.ParseSignal(s)
		c.StopSignal = s
		return err
	})
	flags.Func("stop-timeout", "The `seconds` that stop waits before it kills (default 5)", one(&c.StopTimeout, parseSeconds))
	flags.Func("log-opt", "Log rotation `option`: max-size=SIZE (default 10m) or max-file=COUNT (default 3)", c.Log.Set)

	f.registerProcess(flags)
	f.registerNetwork(flags)
	f.registerStorage(flags)
	f.registerLimits(flags)
}

func (f *containerFlags) registerProcess(flags *pflag.FlagSet) {
	c := &f.Config
	f.env.register(flags)
	flags.BoolVarP(&c.Interactive, "interactive", "i", false, "Keep the input open")
	flags.BoolVarP(&c.Terminal, "tty", "t", false, "Give the program a terminal")
	flags.StringVarP(&c.User, "user", "u", "", "Run as `user[:group]`, by name or number")
	flags.StringArrayVar(&c.Groups, "group-add", nil, "Also join a `group`, by name or number")
	flags.StringVarP(&c.WorkDir, "workdir", "w", "", "The working `directory`")
	flags.Func("entrypoint", "Replace the image's entrypoint with this `program`", func(s string) error {
		c.Entrypoint = []string{} // Unlike nil, that replaces the image's.
		if s != "" {
			c.Entrypoint = []string{s}
		}
		return nil
	})
	flags.BoolVar(&c.Init, "init", false, "Run a PID 1 that reaps orphans and passes signals on")
	flags.Func("cap-add", "Add a `capability`, or ALL", each(&f.capAdd, container.ParseCapability))
	flags.Func("cap-drop", "Drop a `capability`, or ALL", each(&f.capDrop, container.ParseCapability))
	flags.Func("security-opt", "Only the `option` no-new-privileges, which always holds", func(option string) error {
		if !slices.Contains([]string{"no-new-privileges", "no-new-privileges:true", "no-new-privileges=true"}, option) {
			return errors.New("confinement cannot be changed; use --cap-add and --device for what the program needs")
		}
		return nil
	})
	flags.BoolFunc("privileged", "", func(string) error {
		return errors.New("there are no privileged containers; use --cap-add and --device for what the program needs")
	})
	flags.Lookup("privileged").Hidden = true
	flags.Func("userns", "With `keep-id`, run as your own uid and gid", func(mode string) error {
		if mode != "keep-id" {
			return fmt.Errorf("unknown mode %q; the only one is keep-id", mode)
		}
		c.KeepID = true
		return nil
	})
}

func (f *containerFlags) registerNetwork(flags *pflag.FlagSet) {
	c := &f.Config
	flags.Func("network", "The `network`: bridge (the default), none or host", one(&c.Network, container.ParseNetworkMode))
	flags.Func("net", "The same as --network; alone, the bridge", one(&c.Network, container.ParseNetworkMode))
	flags.Lookup("net").NoOptDefVal = string(container.Bridge)
	flags.BoolFunc("no-net", "The same as --network none", func(s string) error {
		off, err := strconv.ParseBool(s)
		if off {
			c.Network = container.NoNetwork
		}
		return err
	})
	flags.Func("network-alias", "Join the `service` of this name, which balances over its containers", each(&c.Aliases, container.ParseServiceName))
	flags.BoolVar(&c.Collective, "collective", false, "Give priority to its traffic between unprivileged ports, as for a training rank")
	flags.FuncP("publish", "p", "Publish ports: `[[address:]host:]container[/udp]`", all(&c.Ports, network.ParsePorts))
	flags.BoolVarP(&c.PublishAll, "publish-all", "P", false, "Publish every exposed port, each on a free host port")
	flags.Func("expose", "Add `ports` to those that the image exposes", all(&c.Exposed, container.ParseExposed))
	flags.Func("sysctl", "Set a network setting: `net.NAME=value`", c.SetSysctl)
	flags.Func("dns-search", "Search this `domain` instead of the host's", each(&c.DNSSearch, container.ParseDomain))
	flags.StringVarP(&c.Hostname, "hostname", "h", "", "The container's `hostname`")
	flags.Func("add-host", "Add `name:address` to /etc/hosts", each(&c.ExtraHosts, container.ParseHost))
	flags.Func("dns", "Use the name server at `address` instead of yoq's", each(&c.DNS, container.ParseAddr))
}

func (f *containerFlags) registerStorage(flags *pflag.FlagSet) {
	c := &f.Config
	flags.FuncP("volume", "v", "Mount a host path or a volume: `[source:]target[:ro]`", each(&c.Mounts, container.ParseVolume))
	flags.Func("mount", "Mount as -v does, or by `fields`: type=bind|volume|tmpfs,source=…,target=…[,readonly]",
		each(&c.Mounts, container.ParseMount))
	flags.Func("tmpfs", "Mount a tmpfs: `target[:options]`", each(&c.Mounts, container.ParseTmpfs))
	flags.Func("secret", "Hand over a secret: `name`[,target=PATH][,uid=,gid=,mode=] as a file, or name,env=VARIABLE",
		each(&c.Secrets, container.ParseSecret))
	flags.BoolVar(&f.sensitive, "allow-sensitive-mount", false, "Allow mounting the host's system directories and yoq's state")
	flags.Func("device", "Pass a host device in: `source[:target]`, or a CDI name", each(&c.Devices, container.ParseDevice))
	flags.Func("gpus", "Give it GPUs: a `number`, all or device=ID,...; then model=NAME, or share=time or mps", one(&c.GPUs, gpu.ParseRequest))
	flags.BoolVar(&c.ReadOnly, "read-only", false, "Make the root filesystem read-only")
	flags.Func("shm-size", "The `size` of /dev/shm (default 64m)", one(&c.ShmSize, container.ParseShmSize))
}

func (f *containerFlags) registerLimits(flags *pflag.FlagSet) {
	c := &f.Config
	flags.FuncP("memory", "m", "Limit memory to `size`; 0 for no limit (default 512m)", one(&c.Limits.Memory, container.ParseMemory))
	flags.Func("pids", "Limit the `number` of processes and threads; -1 for no limit (default 4096)", one(&c.Limits.Pids, container.ParsePids))
	flags.Func("cpus", "Limit the `number` of processors; a fraction will do", one(&c.Limits.CPUs, container.ParseCPUs))
	flags.Func("cpu-weight", "The share of a busy processor: a `weight` from 1 to 10000 (default 100)",
		one(&c.Limits.CPUWeight, container.ParseCPUWeight))
	flags.Func("ulimit", "Set a resource limit: `name=soft[:hard]`", each(&c.Ulimits, container.ParseUlimit))
}

// complete adds the arguments to the request, and checks it as a whole.
func (f *containerFlags) complete(cmd *cobra.Command, args []string) error {
	// A bare --net takes no value, so Docker's "--net host" ends the flags early.
	if mode, err := container.ParseNetworkMode(args[0]); err == nil && cmd.Flags().Changed("net") && len(args) > 1 {
		f.Config.Network = mode
		if err := cmd.Flags().Parse(args[1:]); err != nil {
			return cmd.FlagErrorFunc()(cmd, err)
		}
		if args = cmd.Flags().Args(); len(args) == 0 {
			return cmd.Args(cmd, args)
		}
	}
	c := &f.Config
	c.Image, c.Command = args[0], args[1:]
	c.Capabilities = container.AdjustCapabilities(f.capAdd, f.capDrop)
	for i := range c.Mounts {
		c.Mounts[i].Sensitive = f.sensitive
	}
	var nameErr error
	if cmd.Flags().Changed("name") {
		nameErr = container.CheckName(f.Name)
	}
	return cmp.Or(nameErr, c.Validate())
}
