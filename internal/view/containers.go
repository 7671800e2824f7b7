package view

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/network"
)

// Container is an entry of `ps --json`.
type Container struct {
	ID         string            `json:"id"`
	Name       string            `json:"name"`
	Status     engine.Status     `json:"status"`
	IP         *netip.Addr       `json:"ip"`
	Command    string            `json:"command"`
	PID        *int              `json:"pid"`
	CreatedAt  int64             `json:"created_at"`
	Image      string            `json:"image"`
	StartedAt  *int64            `json:"started_at"`
	FinishedAt *int64            `json:"finished_at"`
	ExitCode   *int              `json:"exit_code"`
	OOMKilled  bool              `json:"oom_killed"`
	Restarts   int               `json:"restarts"`
	Ports      []network.Port    `json:"ports"`
	Labels     map[string]string `json:"labels"`
	Health     probe.State       `json:"health,omitempty"`
	// Node is set in a cluster.
	Node string `json:"node,omitempty"`
}

// NewContainer returns c's JSON form.
func NewContainer(c engine.Container) Container {
	v := Container{
		ID: c.ID, Name: c.Name, Status: c.Status, Command: strings.Join(c.Config.Args(), " "), Image: c.Config.Image,
		CreatedAt: c.Created.Unix(), StartedAt: unixOrNil(c.Started), FinishedAt: unixOrNil(c.Finished),
		OOMKilled: c.OOMKilled, Restarts: c.Restarts, Ports: orEmpty(c.Ports), Labels: c.Config.Labels, Health: c.Health.State, Node: c.Node,
	}
	if c.Addr.IsValid() {
		v.IP = &c.Addr
	}
	if c.PID != 0 {
		v.PID = &c.PID
	}
	if !c.Finished.IsZero() {
		v.ExitCode = &c.ExitCode
	}
	return v
}

// ContainerDetail is `inspect --json` of a container.
type ContainerDetail struct {
	Container
	ManifestDigest string           `json:"manifest_digest"`
	Config         container.Config `json:"config"`
}

// NewContainerDetail returns c's long JSON form.
func NewContainerDetail(c engine.Container) ContainerDetail {
	return ContainerDetail{NewContainer(c), c.Image, c.Config}
}

// ContainerRow is what a template given to `ps --format` sees.
type ContainerRow struct {
	ID, Image, Command, CreatedAt, RunningFor, State, Status, Ports, Names, Labels, Mounts, Networks string

	labels map[string]string
}

// ContainerTable is the default format of `ps`.
const ContainerTable = `table {{.ID}}\t{{.Image}}\t{{.Command}}\t{{.RunningFor}}\t{{.Status}}\t{{.Ports}}\t{{.Names}}`

// ContainerHeader heads a table of containers.
var ContainerHeader = ContainerRow{
	ID: "CONTAINER ID", Image: "IMAGE", Command: "COMMAND", CreatedAt: "CREATED AT", RunningFor: "CREATED", State: "STATE",
	Status: "STATUS", Ports: "PORTS", Names: "NAMES", Labels: "LABELS", Mounts: "MOUNTS", Networks: "NETWORKS",
}

// Label returns the value of one label, or in the header its name.
func (r ContainerRow) Label(name string) string {
	if r.ID == ContainerHeader.ID {
		return strings.ToUpper(name)
	}
	return Printable(r.labels[name])
}

// NewContainerRow returns c's row, with the command cut short unless whole.
func NewContainerRow(c engine.Container, whole bool) ContainerRow {
	command := strings.Join(c.Config.Args(), " ")
	if !whole {
		command = truncate(command, 20)
	}
	return ContainerRow{
		ID: c.ID, Names: c.Name, Image: Printable(c.Config.Image), Command: strconv.Quote(command),
		CreatedAt: timestamp(c.Created), RunningFor: Since(c.Created) + " ago",
		State: dockerState(c.Status), Status: describeStatus(c), Networks: string(c.Config.Network),
		Ports:  strings.Join(Map(c.Ports, network.Port.String), ", "),
		Mounts: Printable(strings.Join(Map(c.Config.Mounts, func(m container.Mount) string { return m.Source }), ",")),
		Labels: joinLabels(c.Config.Labels), labels: c.Config.Labels,
	}
}

func timestamp(t time.Time) string { return t.Format("2006-01-02 15:04:05 -0700 MST") }

func joinLabels(labels map[string]string) string {
	return Printable(strings.Join(Map(slices.Sorted(maps.Keys(labels)), func(key string) string { return key + "=" + labels[key] }), ","))
}

func dockerState(s engine.Status) string {
	if s == engine.Stopped {
		return "exited"
	}
	return string(s)
}

func describeStatus(c engine.Container) string {
	verb := "Exited"
	switch c.Status {
	case engine.Created:
		return "Created"
	case engine.Running:
		if c.Health.State != "" {
			return fmt.Sprintf("Up %s (%s)", Since(c.Started), c.Health.State)
		}
		return "Up " + Since(c.Started)
	case engine.Paused:
		return "Up " + Since(c.Started) + " (Paused)"
	case engine.Restarting:
		verb = "Restarting"
	}
	text := fmt.Sprintf("%s (%d) %s ago", verb, c.ExitCode, Since(c.Finished))
	if c.OOMKilled {
		text += " (out of memory)"
	}
	return text
}
