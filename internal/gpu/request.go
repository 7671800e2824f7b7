package gpu

import (
	"encoding/csv"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// All is the count that takes every GPU.
const All = -1

// CDIPrefix starts the CDI names of GPUs.
const CDIPrefix = "nvidia.com/gpu="

// Request asks for GPUs. It is stored as JSON.
type Request struct {
	Count int `json:"count"`
	// Model is part of a name, in any case, or a MIG profile.
	Model     string `json:"model,omitempty"`
	VRAMMinMB int64  `json:"vram_min_mb,omitempty"`
	// Devices names them by id or UUID, in place of Count.
	Devices []string `json:"devices,omitempty"`
	Share   Share    `json:"share,omitempty"`
}

// Share says whom else a GPU may be given to: only those that ask in the same way.
type Share string

// The ways.
const (
	Exclusive  Share = ""
	TimeSliced Share = "time"
	MPS        Share = "mps"
)

// Pinned returns the request for just these.
func (r Request) Pinned(uuids []string) *Request {
	return &Request{Count: len(uuids), Devices: uuids, Share: r.Share}
}

// ParseRequest reads Docker's --gpus: N, all, or fields between commas.
func ParseRequest(text string) (*Request, error) {
	bad := func(why string) (*Request, error) {
		return nil, fmt.Errorf("%s; write a number, all or device=0,1, and then perhaps model=, or share=time or mps", why)
	}
	fields, err := csv.NewReader(strings.NewReader(text)).Read()
	if err != nil || strings.ContainsAny(text, "\r\n") {
		return bad("it is not a list")
	}
	r, last := new(Request), "count"
	for _, field := range fields {
		key, value, keyed := strings.Cut(field, "=")
		if !keyed { // Docker wants a list in two sets of quotes, which few remember.
			key, value = last, field
		}
		last = key
		switch {
		case key == "count" && r.Count == 0 && value == "all":
			r.Count = All
		case key == "count" && r.Count == 0:
			if r.Count, err = strconv.Atoi(value); err != nil || r.Count < 1 && r.Count != All {
				return bad(fmt.Sprintf("%.40q is not a count", value))
			}
		case key == "device" && value != "":
			r.Devices = append(r.Devices, strings.Split(value, ",")...)
		case key == "model" && keyed:
			r.Model = value
		case key == "share" && (Share(value) == TimeSliced || Share(value) == MPS):
			r.Share = Share(value)
		case key == "driver" && value == "nvidia":
		case key == "capabilities":
			for name := range strings.SplitSeq(value, ",") {
				if name != "gpu" && name != "compute" && name != "utility" && name != "video" {
					return nil, fmt.Errorf("the capability %.40q is not provided; there are compute, utility and video", name)
				}
			}
		default:
			return bad(fmt.Sprintf("%.40q is not understood", field))
		}
	}
	if r.Count != 0 && len(r.Devices) > 0 {
		return nil, errors.New("a count and devices exclude each other; drop one")
	} else if r.Count == 0 {
		r.Count = max(len(r.Devices), 1)
	}
	return r, nil
}
