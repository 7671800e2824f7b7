package view

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"yoq/internal/gpu"
)

// Topology prints a machine's GPUs, and what lies between each two devices.
func Topology(w io.Writer, m gpu.Machine, uses gpu.Uses) error {
	if len(m.GPUs) == 0 {
		_, _ = fmt.Fprintln(w, "No GPUs.")
	}
	rows, matrix := [][]string{{"GPU", "NAME", "MEMORY", "BUS", "PCIE", "NUMA", "HEALTH", "USED BY"}}, [][]string{{""}}
	for _, d := range m.Devices() {
		rows = append(rows, []string{
			d.ID(), d.Name, ifKnown(d.VRAMMB > 0, fmt.Sprint(d.VRAMMB, " MiB")), d.BusID, cmp.Or(d.Link, "-"), ifKnown(d.NUMA >= 0, fmt.Sprint(d.NUMA)),
			strings.TrimSuffix(string(d.Health)+": "+d.Cause, ": "), strings.Join(uses[d.UUID].Holders, ", "),
		})
	}
	ends := m.GPUs[:len(m.GPUs):len(m.GPUs)]
	for _, a := range m.Adapters {
		ends = append(ends, gpu.Device{Index: -1, Name: a.Name, Slot: a.Slot})
		rows = append(rows, []string{"-", fmt.Sprintf("%s, %g Gb/s", a.Name, a.RateGbps), "-", a.BusID, cmp.Or(a.Link, "-"), ifKnown(a.NUMA >= 0, fmt.Sprint(a.NUMA)), "active", ""})
	}
	if len(ends) == 0 {
		return nil
	}
	for i, d := range ends {
		row := []string{d.Name}
		if d.Index >= 0 {
			row[0] = "GPU" + d.ID()
		}
		for j, other := range ends {
			row = append(row, map[bool]string{true: "X", false: gpu.Between(d, other).String()}[i == j])
		}
		matrix[0], matrix = append(matrix[0], row[0]), append(matrix, row)
	}
	err := Table(w, rows)
	_, _ = fmt.Fprintln(w)
	err = cmp.Or(err, Table(w, matrix))
	_, _ = fmt.Fprintf(w, "\nNV: NVLink. PIX, PXB: one PCIe switch, several. PHB: a host bridge. NODE: one NUMA node. SYS: two.\nDriver %s, read through %s.\n", cmp.Or(m.Driver, "unknown"), m.Source)
	return err
}

func ifKnown(known bool, text string) string {
	if !known {
		return "-"
	}
	return text
}

// Instances lists MIG instances.
var Instances = Listing[gpu.Device]{[]string{"ID", "PROFILE", "MEMORY", "UUID"}, func(d gpu.Device) []string {
	return []string{d.ID(), d.Instance.Profile, fmt.Sprint(d.VRAMMB, " MiB"), d.UUID}
}}
