package container

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"yoq/internal/size"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// parses checks a parser against what each input should give, and what it must refuse.
func parses[T any](t *testing.T, parse func(string) (T, error), good map[string]T, bad ...string) {
	t.Helper()
	for input, want := range good {
		if got, err := parse(input); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v; want %+v", input, got, err, want)
		}
	}
	for _, input := range bad {
		if got, err := parse(input); err == nil {
			t.Errorf("%q was taken as %+v", input, got)
		}
	}
}

func TestParseLimits(t *testing.T) {
	parses(t, size.Parse, map[string]int64{"0": 0, "512": 512, "512b": 512, "1k": 1024, "1.5G": 3 << 29, "64MiB": 64 << 20, "2gb": 2 << 30, "+1k": 1024},
		"", "+", "++1", "m", "-1", "1e3", "0x10", "inf", "1mm", "1 m", "9999999t", "1.2.3")
	parses(t, ParseMemory, map[string]int64{"4m": 4 << 20, "0": Unlimited}, "4095k", "lots")
	parses(t, ParseShmSize, map[string]int64{"1m": 1 << 20, "0": 64 << 20}, "plenty")
	parses(t, ParsePids, map[string]int64{"1": 1, "-1": Unlimited}, "0", "-2", "5000000", "")
	parses(t, ParseCPUWeight, map[string]uint64{"1": 1, "10000": 10000}, "0", "10001")
	parses(t, ParseCPUs, map[string]float64{"0.5": 0.5, "1024": 1024}, "0", "1024.1", "NaN", "-1")
	parses(t, ParseUlimit, map[string]specs.POSIXRlimit{
		"nofile=10:20": {Type: "RLIMIT_NOFILE", Soft: 10, Hard: 20},
		"core=-1":      {Type: "RLIMIT_CORE", Soft: math.MaxUint64, Hard: math.MaxUint64},
	}, "nofile", "nofile=2:1", "files=1", "nofile=1:")
}

func TestParseLifecycle(t *testing.T) {
	parses(t, ParseRestartPolicy, map[string]RestartPolicy{
		"no": {When: Never}, "unless-stopped": {When: Always}, "on-failure:3": {OnFailure, 3},
	}, "", "always:3", "on-failure:-1", "on-failure:", "sometimes")
	parses(t, ParseSignal, map[string]unix.Signal{"9": 9, "term": unix.SIGTERM, "SIGHUP": unix.SIGHUP, "SIGRTMIN+3": 37, "RTMIN": 34},
		"", "0", "65", "SIG", "RTMIN+31", "RTMIN-1", "NOPE")
}

func TestParseMounts(t *testing.T) {
	t.Chdir("/usr")
	parses(t, ParseMount, map[string]Mount{
		"/data":           {Type: VolumeMount, Target: "/data"},
		"/data:ro":        {Type: VolumeMount, Target: "/data", ReadOnly: true},
		"db:/data/":       {Type: VolumeMount, Source: "db", Target: "/data"},
		"./a=b:/x:ro,z":   {Type: BindMount, Source: "/usr/a=b", Target: "/x", ReadOnly: true},
		"src=db,dst=/x":   {Type: VolumeMount, Source: "db", Target: "/x"},
		"readonly,dst=/x": {Type: VolumeMount, Target: "/x", ReadOnly: true},

		`type=bind,"source=/a,b:c",target=/x,ro=false`: {Type: BindMount, Source: "/a,b:c", Target: "/x"},
		"type=tmpfs,dst=/x,tmpfs-size=1k":              {Type: TmpfsMount, Target: "/x", Options: []string{"size=1024"}},
	}, "", "data", ":/x", "a:b", "a/b:/x", "/a:/b:/c:/d", "/a:/b:shared", "/a:/b:nocopy", "type=nfs,dst=/x", "type=bind,dst=/x",
		"type=tmpfs,src=a,dst=/x", "type=volume,dst=/x,tmpfs-mode=700", "src=../x,dst=/x", "dst=/x,ro=maybe")
	parses(t, ParseDevice, map[string]Device{"/dev/a": {"/dev/a", "/dev/a"}, "/dev/a:/dev/b:rwm": {"/dev/a", "/dev/b"}, "/dev/a:rw": {"/dev/a", "/dev/a"}},
		"", "a", "/dev/a:r", "/a:/b:/c", "/dev/a:")
}

func TestHostsCannotAddLines(t *testing.T) {
	for _, input := range []string{"a\nb:192.0.2.1", "a b:192.0.2.1", "a:fe80::1%x\n192.0.2.1 b", ":192.0.2.1", "a"} {
		if h, err := ParseHost(input); err == nil {
			t.Errorf("%q was taken as %+v", input, h)
		}
	}
	if h, err := ParseHost("db.test=[::1]"); err != nil || h.Name != "db.test" || h.Addr.String() != "::1" {
		t.Errorf("got %+v, %v", h, err)
	}
}

func TestEnvFile(t *testing.T) {
	t.Setenv("INHERITED", "ours")
	parses(t, func(text string) ([]string, error) { return parseEnvFile("env", text) }, map[string][]string{
		"# note\n\n  A=1 \nB=\"q\" # kept\nINHERITED\nABSENT_FROM_OURS": {"A=1 ", `B="q" # kept`, "INHERITED=ours"},
	}, "export A=1", "=1", "A=\xe9", "A=\x00")
}

func TestAdjustCapabilities(t *testing.T) {
	if got := AdjustCapabilities(nil, nil); !slices.Equal(slices.Sorted(slices.Values(got)), defaultCapabilities()) {
		t.Errorf("with no flags: %v", got)
	}
	if got := AdjustCapabilities([]string{"CAP_BPF"}, []string{allCapabilities}); !slices.Equal(got, []string{"CAP_BPF"}) {
		t.Errorf("all dropped, one added: %v", got)
	}
	if got := AdjustCapabilities([]string{allCapabilities}, []string{"CAP_BPF"}); slices.Contains(got, "CAP_BPF") || !slices.Contains(got, "CAP_SYS_ADMIN") {
		t.Errorf("all added, one dropped: %v", got)
	}
}

func TestBackoffDoublesToThirtySeconds(t *testing.T) {
	var got []time.Duration
	var wait time.Duration
	for _, ran := range []time.Duration{0, 0, 0, 0, 0, 0, 9 * time.Second, 10 * time.Second} {
		wait = NextBackoff(wait, ran)
		got = append(got, wait/time.Second)
	}
	if want := []time.Duration{1, 2, 4, 8, 16, 30, 30, 1}; !slices.Equal(got, want) {
		t.Errorf("waits %d, want %d", got, want)
	}
}

func TestMergeEnvKeepsTheLastValue(t *testing.T) {
	variable := rapid.Custom(func(t *rapid.T) string {
		return fmt.Sprint(rapid.SampledFrom([]string{"A", "AB", "B"}).Draw(t, "name"), "=", rapid.IntRange(0, 9).Draw(t, "value"))
	})
	asMap := func(list []string) map[string]string {
		m := map[string]string{}
		for _, v := range list {
			name, value, _ := strings.Cut(v, "=")
			m[name] = value
		}
		return m
	}
	rapid.Check(t, func(t *rapid.T) {
		a, b := rapid.SliceOf(variable).Draw(t, "a"), rapid.SliceOf(variable).Draw(t, "b")
		want := asMap(slices.Concat(a, b))
		if got := MergeEnv(a, b); len(got) != len(want) || !reflect.DeepEqual(asMap(got), want) {
			t.Fatalf("merged to %v, want %v", got, want)
		}
	})
}

func FuzzParseMount(f *testing.F) {
	for _, seed := range []string{"a:/b:ro", "/x", `type=bind,"src=/a,b",dst=/c`, "type=tmpfs,dst=/x,tmpfs-size=1m"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		m, err := ParseMount(input)
		if err != nil {
			return
		}
		if !path.IsAbs(m.Target) || path.Clean(m.Target) != m.Target || m.Type == VolumeMount && strings.ContainsAny(m.Source, "/\x00") {
			t.Fatalf("%q gave %+v", input, m)
		}
		config := Defaults()
		config.Mounts = []Mount{m}
		stored, err := json.Marshal(config)
		var loaded Config
		if config.Validate() == nil && (err != nil || json.Unmarshal(stored, &loaded) != nil || loaded.Mounts[0].Source != m.Source || loaded.Mounts[0].Target != m.Target) {
			t.Fatalf("%+v was stored as %s", m, stored)
		}
	})
}

func FuzzParseValues(f *testing.F) {
	for _, seed := range []string{"1.5g", "nofile=1:2", "on-failure:2", "RTMIN+1", "a:192.0.2.1", "/dev/a:/dev/b:rw", "A=1\n#\nB"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		size, sizeErr := size.Parse(input)
		limit, limitErr := ParseUlimit(input)
		policy, policyErr := ParseRestartPolicy(input)
		signal, signalErr := ParseSignal(input)
		host, hostErr := ParseHost(input)
		device, deviceErr := ParseDevice(input)
		env, _ := parseEnvFile("env", input)
		for name, broken := range map[string]bool{
			"size":   sizeErr == nil && size < 0,
			"ulimit": limitErr == nil && limit.Soft > limit.Hard,
			"policy": policyErr == nil && policy.Limit < 0,
			"signal": signalErr == nil && (signal < 1 || signal > 64),
			"host":   hostErr == nil && strings.ContainsAny(host.Name+host.Addr.String(), " \t\n#"),
			"device": deviceErr == nil && !path.IsAbs(device.Target),
			"env":    slices.ContainsFunc(env, func(v string) bool { return strings.IndexByte(v, '=') < 1 }),
		} {
			if broken {
				t.Errorf("%q gave an impossible %s", input, name)
			}
		}
	})
}
