package view

import "yoq/internal/engine"

// ProjectRow is what a template given to `compose ps --format` sees.
type ProjectRow struct {
	ContainerRow
	Name, Project, Service, Health string
	ExitCode                       int
}

// ProjectTable is the default format of `compose ps`.
const ProjectTable = `table {{.Name}}\t{{.Image}}\t{{.Command}}\t{{.Service}}\t{{.RunningFor}}\t{{.Status}}\t{{.Ports}}`

// ProjectHeader heads a table of an app's containers.
var ProjectHeader = ProjectRow{ContainerRow: ContainerHeader, Name: "NAME", Project: "PROJECT", Service: "SERVICE", Health: "HEALTH"}

// NewProjectRow returns the row of a container that has a role.
func NewProjectRow(c engine.Container) ProjectRow {
	return ProjectRow{NewContainerRow(c, false), c.Name, c.Config.Role.App, c.Config.Role.Name, string(c.Health.State), c.ExitCode}
}
