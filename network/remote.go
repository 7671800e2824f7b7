package network

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// remoteMark begins the owners of other hosts' endpoints. No owner of the registry's can have it.
const remoteMark = "/"

func isRemote(owner string) bool { return strings.HasPrefix(owner, remoteMark) }

func (r *Registry) remoteDir() string { return filepath.Join(r.dir, "remote") }

// SetRemote replaces the endpoints of another host of the cluster. After
// [Host.Follow] they have names, services, rules and ports here as they do there.
// Those that are not valid are left out, and reported.
func (r *Registry) SetRemote(host string, endpoints []Endpoint) (errs error) {
	if !validName(host) {
		return fmt.Errorf("%.80q cannot name a host; use a DNS name", host)
	}
	lock, err := r.lock()
	if err != nil {
		return err
	}
	defer unlock(lock)
	path := filepath.Join(r.remoteDir(), host)
	if len(endpoints) == 0 {
		return removeIfPresent(path)
	}
	settings, err := r.Settings()
	if err := errors.Join(err, os.MkdirAll(r.remoteDir(), 0o700)); err != nil {
		return err
	}
	var records []record
	for _, ep := range endpoints {
		err := ep.validate()
		if !settings.Cluster.Contains(ep.Addr) || settings.Subnet.Contains(ep.Addr) {
			err = fmt.Errorf("%s is not an address of another host's containers", ep.Addr)
		} else if err == nil {
			ep.Services, err = r.allot(ep.Services, settings.Services)
		}
		if err != nil {
			errs = errors.Join(errs, err)
			continue
		}
		ep.Owner = remoteMark + host + "/" + ep.Owner
		records = append(records, record{Version: registryVersion, Endpoint: ep})
	}
	return errors.Join(errs, writeJSON(r, path, records))
}

// Remotes lists the hosts that have endpoints.
func (r *Registry) Remotes() (hosts []string, _ error) {
	entries, err := os.ReadDir(r.remoteDir())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		hosts = append(hosts, entry.Name())
	}
	return hosts, err
}

// A remoteFile is one host's endpoints.
type remoteFile struct {
	text    []byte
	records []record
}

// remoteFiles parses only those that differ from known.
func (r *Registry) remoteFiles(known map[string]*remoteFile) (map[string]*remoteFile, error) {
	hosts, errs := r.Remotes()
	files := map[string]*remoteFile{}
	for _, host := range hosts {
		text, err := os.ReadFile(filepath.Join(r.remoteDir(), host))
		file := known[host]
		if file == nil || !bytes.Equal(file.text, text) {
			file = &remoteFile{text: text}
			if err == nil {
				err = json.Unmarshal(text, &file.records)
			}
		}
		files[host] = file
		if !errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, err)
		}
	}
	return files, errs
}

func (r *Registry) remoteRecords() (all []record, _ error) {
	files, err := r.remoteFiles(nil)
	for _, file := range files {
		all = append(all, file.records...)
	}
	return all, err
}

// followRemote serves the new before it drains or withdraws the old, so that no service is empty in between.
func (h *Host) followRemote() error {
	files, errs := h.registry.remoteFiles(h.remote)
	var ready, unready []record // Of the files that have changed.
	present := map[string]bool{}
	for host, file := range files {
		for _, rec := range file.records {
			present[rec.Owner] = true
			switch {
			case file == h.remote[host]:
			case rec.takesClients():
				ready = append(ready, rec)
			default:
				unready = append(unready, rec)
			}
		}
	}
	h.remote = files
	for _, rec := range slices.Concat(ready, unready) {
		if err := h.admit(memberOf(rec)); err != nil {
			errs = errors.Join(errs, err)
			h.remote = nil // The next call tries them all again.
		} else if err := h.syncPorts(rec); err != nil { // Its service works without them.
			h.log.Warn("publish another host's port", "owner", rec.Owner, "error", errors.Join(err, h.unpublish(rec.Owner)))
		}
	}
	for owner := range h.served {
		if isRemote(owner) && !present[owner] {
			errs = errors.Join(errs, h.withdraw(owner))
		}
	}
	return errs
}
