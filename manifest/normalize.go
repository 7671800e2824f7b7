package manifest

import (
	"iter"
	"slices"
	"strings"
)

// workloads yields each workload with the key of its list.
func (s *Snapshot) workloads() iter.Seq2[string, *Workload] {
	return func(yield func(string, *Workload) bool) {
		for i := range s.Services {
			if !yield("services", &s.Services[i].Workload) {
				return
			}
		}
		for i := range s.Workers {
			if !yield("workers", &s.Workers[i].Workload) {
				return
			}
		}
		for i := range s.Crons {
			if !yield("crons", &s.Crons[i].Workload) {
				return
			}
		}
		for i := range s.TrainingJobs {
			if !yield("training_jobs", &s.TrainingJobs[i].Workload) {
				return
			}
		}
	}
}

// normalize sorts what has a name, drops repeated dependencies, and makes each
// list that JSON always has [] and not null.
func (s *Snapshot) normalize() {
	sortByName(s.Services, func(w Service) string { return w.Name })
	sortByName(s.Workers, func(w Worker) string { return w.Name })
	sortByName(s.Crons, func(w Cron) string { return w.Name })
	sortByName(s.TrainingJobs, func(w TrainingJob) string { return w.Name })
	sortByName(s.Volumes, func(v Volume) string { return v.Name })
	sortByName(s.Networks, func(n Network) string { return n.Name })
	sortByName(s.Secrets, func(s Secret) string { return s.Name })

	s.Services, s.Workers, s.Crons, s.TrainingJobs = notNull(s.Services), notNull(s.Workers), notNull(s.Crons), notNull(s.TrainingJobs)
	for _, w := range s.workloads() {
		w.Command, w.Env, w.Volumes, w.DependsOn = notNull(w.Command), notNull(w.Env), notNull(w.Volumes), notNull(w.DependsOn)
		listed := map[string]bool{}
		w.DependsOn = slices.DeleteFunc(w.DependsOn, func(name string) (again bool) {
			again, listed[name] = listed[name], true
			return again
		})
	}
	for i := range s.Services {
		service := &s.Services[i]
		service.Ports, service.Routes = notNull(service.Ports), notNull(service.Routes)
		for j := range service.Routes {
			r := &service.Routes[j]
			r.Methods, r.Headers = notNull(r.Methods), notNull(r.Headers)
		}
		if tls := service.TLS; tls != nil && tls.ACME != nil && tls.ACME.DNS != nil {
			dns := tls.ACME.DNS
			dns.Secrets, dns.Config, dns.Hook = notNull(dns.Secrets), notNull(dns.Config), notNull(dns.Hook)
		}
	}
}

func sortByName[T any](list []T, name func(T) string) {
	slices.SortStableFunc(list, func(a, b T) int { return strings.Compare(name(a), name(b)) })
}

func notNull[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
