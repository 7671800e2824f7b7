package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"yoq/internal/container"
)

// The limits of an app.
const (
	maxWorkloads = 1000
	maxPorts     = 65535
	// maxName is DNS's limit. Every problem's path repeats a name, so a longer one ends the checks.
	maxName = 253
)

// Validate returns an [*Invalid] with all that is wrong with a snapshot. What
// [Load] returns has passed already.
func (s *Snapshot) Validate() error {
	var invalid Invalid
	s.check(func(path []string, message string) {
		invalid.Errors = append(invalid.Errors, Problem{File: strings.Join(path, "."), Message: message})
	})
	if invalid.Errors != nil {
		return &invalid
	}
	return nil
}

// check reports what is wrong whichever format the snapshot came from. A path
// is JSON keys, with a name for an item that has one in a list of the snapshot
// or of routes, and an index for any other. It may lead to a key that is absent.
func (s *Snapshot) check(report func(path []string, message string)) {
	c := checker{place: place{report: report}, Snapshot: s, lists: map[string]string{}, volumes: map[string]bool{}, networks: map[string]bool{}}
	if _, err := container.ParseServiceName(s.App); err != nil || !madeOf(s.App, "-") || s.App != strings.ToLower(s.App) {
		c.at("app_name").failf("bad app name %.80q; use up to 63 small letters, digits, underscores and inner hyphens, as in %q",
			s.App, AppName(s.App))
	}
	switch n := len(s.Services) + len(s.Workers) + len(s.Crons) + len(s.TrainingJobs); {
	case n == 0:
		c.at("services").failf("there is nothing to run; add a service, worker, cron or training job")
	case n > maxWorkloads:
		c.at("services").failf("there are %d workloads, and the limit is %d; split the app", n, maxWorkloads)
		return
	}
	for list, w := range s.workloads() {
		if len(w.Name) > maxName {
			c.at(list, w.Name).fail(errorOf(container.ParseServiceName(w.Name)))
			return
		}
	}
	c.names()
	c.declarations()
	for list, w := range s.workloads() {
		c.workload(c.at(list, w.Name), w)
	}
	for i := range s.Services {
		c.service(c.at("services", s.Services[i].Name), &s.Services[i])
	}
	for _, w := range s.Workers {
		checkGPUs(c.at("workers", w.Name), w.GPU, w.GPUMesh)
	}
	for _, w := range s.Crons {
		checkCron(c.at("crons", w.Name), w)
	}
	for _, w := range s.TrainingJobs {
		checkTraining(c.at("training_jobs", w.Name), w)
	}
	c.cycles()
	c.hostPorts()
}

// checker has what the checks of one snapshot look up.
type checker struct {
	place
	*Snapshot
	lists             map[string]string // the list that has each workload
	volumes, networks map[string]bool
	guesses           int
}

// guess suggests a workload from some lists. It compares with every name, so it soon gives up.
func (c *checker) guess(name, remedy string, lists ...string) string {
	c.guesses++
	if c.guesses > 100 {
		return remedy
	}
	var known []string
	for list, w := range c.workloads() {
		if slices.Contains(lists, list) {
			known = append(known, w.Name)
		}
	}
	return guessOr(name, known, remedy)
}

func (c *checker) names() {
	taken, containers := map[string]string{}, map[string]string{}
	for list, w := range c.workloads() {
		p := c.at(list, w.Name)
		_, err := container.ParseServiceName(w.Name)
		p.fail(err)
		if other, ok := taken[strings.ToLower(w.Name)]; ok {
			p.failf("the name %.80q is taken by %s; rename one", w.Name, other)
			c.lists[w.Name] = cmp.Or(c.lists[w.Name], list)
			continue
		}
		taken[strings.ToLower(w.Name)] = fmt.Sprintf("the %s %.80q", singular(list), w.Name)
		c.lists[w.Name] = list
		if other, ok := containers[strings.ToLower(w.ContainerName)]; ok && w.ContainerName != "" {
			p.at("container_name").failf("%.80q is also the container name of %.80q; rename one", w.ContainerName, other)
		}
		containers[strings.ToLower(w.ContainerName)] = w.Name
	}
}

func singular(list string) string { return strings.ReplaceAll(strings.TrimSuffix(list, "s"), "_", " ") }

func (c *checker) declarations() {
	once := func(p place, seen map[string]bool, name string) {
		if seen[name] {
			p.failf("%.80q is declared twice; drop one", name)
		}
		seen[name] = true
	}
	for _, v := range c.Volumes {
		p := c.at("volumes", v.Name)
		once(p, c.volumes, v.Name)
		p.fail(container.CheckVolumeName(v.Name))
		if v.StoredAs != "" {
			p.at("stored_as").fail(container.CheckVolumeName(v.StoredAs))
		}
		if oneOf(p.at("driver"), v.Driver, LocalDriver, HostDriver, NFSDriver, ParallelDriver) && v.Driver != LocalDriver {
			p.at("path").absolute(v.Path)
		}
		if v.Driver == NFSDriver {
			p.at("server").required(v.Server, "nfs.example.com")
		}
	}
	for _, n := range c.Networks {
		once(c.at("networks", n.Name), c.networks, n.Name)
	}
	secrets := map[string]bool{}
	for _, s := range c.Secrets {
		p := c.at("secrets", s.Name)
		once(p, secrets, s.Name)
		p.secretName(s.Name)
		if (s.File == "") == (s.Variable == "") {
			p.failf("the secret %.80q needs one source; give either file or variable", s.Name)
		} else if s.File != "" {
			p.at("file").absolute(s.File)
		}
	}
	if b := c.Backup; b != nil {
		c.at("backup", "every").positive(b.Every)
		c.at("backup", "output_dir").absolute(b.OutputDir)
	}
}

// cycles reports dependencies that lead back to where they began.
func (c *checker) cycles() {
	dependencies := map[string][]string{}
	for _, w := range c.workloads() {
		dependencies[w.Name] = w.DependsOn
	}
	var trail []string
	// One bad edge can close a cycle through every workload.
	reportsLeft := 10
	onTrail := map[string]bool{} // false once it has been left
	var visit func(name string)
	visit = func(name string) {
		trail, onTrail[name] = append(trail, name), true
		for i, next := range dependencies[name] {
			if open, seen := onTrail[next]; !seen {
				visit(next)
			} else if open && next != name && reportsLeft > 0 {
				cycle := strings.Join(trail[slices.Index(trail, next):], " -> ")
				c.at(c.lists[name], name, "depends_on").index(i).failf("circular dependency: %s -> %s; drop one of these", cycle, next)
				reportsLeft--
			}
		}
		trail, onTrail[name] = trail[:len(trail)-1], false
	}
	for _, w := range c.workloads() {
		if _, seen := onTrail[w.Name]; !seen {
			visit(w.Name)
		}
	}
}
