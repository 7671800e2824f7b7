package nftrace

import (
	"bytes"
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// set is a set or a map.
type set struct {
	intervals bool
	elements  []nftables.SetElement
}

func readSet(conn *nftables.Conn, table *nftables.Table, name string) (set, error) {
	s, err := conn.GetSetByName(table, name)
	if err != nil {
		return set{}, err
	}
	elements, err := conn.GetSetElements(s)
	return set{s.Interval, elements}, err
}

// find returns the element whose key the data starts with, or whose interval
// it falls in, or nil.
func (s set) find(data []byte) *nftables.SetElement {
	var below *nftables.SetElement // The nearest start or end of an interval.
	for i := range s.elements {
		e := &s.elements[i]
		if len(e.Key) == 0 || len(e.Key) > len(data) {
			continue
		}
		switch key := data[:len(e.Key)]; {
		case e.KeyEnd != nil:
			if fieldsWithin(key, e.Key, e.KeyEnd) {
				return e
			}
		case bytes.Equal(key, e.Key) && !e.IntervalEnd:
			return e
		case s.intervals && bytes.Compare(e.Key, key) <= 0:
			// Where one interval ends and the next starts, the start counts.
			if below == nil || bytes.Compare(e.Key, below.Key) > 0 || bytes.Equal(e.Key, below.Key) && below.IntervalEnd {
				below = e
			}
		}
	}
	if below == nil || below.IntervalEnd {
		return nil
	}
	return below
}

// fieldsWithin compares a concatenation, whose fields are padded to words.
func fieldsWithin(key, from, to []byte) bool {
	for i := 0; i+wordSize <= len(key); i += wordSize {
		if !within(key[i:i+wordSize], from[i:i+wordSize], to[i:i+wordSize]) {
			return false
		}
	}
	return true
}

func within(value, from, to []byte) bool {
	return bytes.Compare(from, value) <= 0 && bytes.Compare(value, to) <= 0
}

// verdictOf decodes an element of a verdict map, which the library leaves as
// netlink attributes: a code and, for a jump, a chain.
func verdictOf(e *nftables.SetElement) expr.Verdict {
	const code, chain = 4, 12 // Offsets, past each attribute's header.
	if len(e.Val) < code+4 {
		return next
	}
	v := expr.Verdict{Kind: expr.VerdictKind(int32(binary.BigEndian.Uint32(e.Val[code:])))}
	if len(e.Val) > chain {
		v.Chain = string(bytes.TrimRight(e.Val[chain:], "\x00"))
	}
	return v
}
