package scheduler

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Labels are a node's, or those that it must have.
type Labels map[string]string

// ParseLabels reads "key=value,key=value".
func ParseLabels(text string) (Labels, error) {
	if len(text) > 4096 {
		return nil, errors.New("the labels are over the limit of 4 KiB; give fewer")
	}
	labels := Labels{}
	for pair := range strings.SplitSeq(text, ",") {
		key, value, paired := strings.Cut(pair, "=")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if _, twice := labels[key]; paired && key != "" && !twice {
			labels[key] = value
		} else if paired || key != "" {
			return nil, fmt.Errorf("bad label %.80q; write key=value between commas, each key once", pair)
		}
	}
	return labels, nil
}

func (l Labels) cover(wanted Labels) bool {
	for key, value := range wanted {
		if has, set := l[key]; !set || has != value {
			return false
		}
	}
	return true
}

func (l Labels) String() string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(l)) {
		pairs = append(pairs, key+"="+l[key])
	}
	return strings.Join(pairs, ",")
}
