package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
)

// Topology prints a machine's GPUs, and what lies between each two devices.
func Topology(w io.Writer, m gpu.Machine, uses gpu.Uses) error {
	if len(m.GPUs) == 0 {
		if _, err := fmt.Fprintln(w, "No GPUs."); err != nil || len(m.Adapters) == 0 {
			return err
		}
	}
	for _, rows := range [][][]string{deviceRows(m, uses), linkMatrix(m)} {
		if err := Table(w, append(rows, nil)); err != nil { // The empty row parts it from what follows.
			return err
		}
	}
	const legend = "NV: NVLink. PIX, PXB: one PCIe switch, several. PHB: a host bridge. NODE: one NUMA node. SYS: two."
	_, err := fmt.Fprintf(w, "%s\nDriver %s, read through %s.\n", legend, cmp.Or(m.Driver, "unknown"), m.Source)
	return err
}

func deviceRows(m gpu.Machine, uses gpu.Uses) [][]string {
	place := func(s gpu.Slot) []string {
		return []string{s.BusID, cmp.Or(s.Link, "-"), ifKnown(s.NUMA >= 0, fmt.Sprint(s.NUMA))}
	}
	rows := [][]string{{"GPU", "NAME", "MEMORY", "BUS", "PCIE", "NUMA", "HEALTH", "USED BY"}}
	for _, d := range m.Devices() {
		what := []string{d.ID(), d.Name, ifKnown(d.VRAMMB > 0, fmt.Sprint(d.VRAMMB, " MiB"))}
		health := strings.TrimSuffix(string(d.Health)+": "+d.Cause, ": ")
		rows = append(rows, slices.Concat(what, place(d.Slot), []string{health, strings.Join(uses[d.UUID].Holders, ", ")}))
	}
	for _, a := range m.Adapters {
		what := []string{"-", fmt.Sprintf("%s, %g Gb/s", a.Name, a.RateGbps), "-"}
		rows = append(rows, slices.Concat(what, place(a.Slot), []string{"active", ""}))
	}
	return rows
}

// linkMatrix has a row and a column for each GPU and adapter.
func linkMatrix(m gpu.Machine) [][]string {
	ends := slices.Clone(m.GPUs)
	names := Map(ends, func(d gpu.Device) string { return "GPU" + d.ID() })
	for _, a := range m.Adapters {
		ends = append(ends, gpu.Device{Index: -1, Name: a.Name, Slot: a.Slot})
		names = append(names, a.Name)
	}
	matrix := [][]string{append([]string{""}, names...)}
	for i, d := range ends {
		links := Map(ends, func(other gpu.Device) string { return gpu.Between(d, other).String() })
		links[i] = "X"
		matrix = append(matrix, append([]string{names[i]}, links...))
	}
	return matrix
}

func ifKnown(known bool, text string) string {
	if !known {
		return "-"
	}
	return text
}

// The listings of MIG instances, of the sizes that those can have, and of a benchmark's copies.
var (
	Instances = Listing[gpu.Device]{[]string{"ID", "PROFILE", "MEMORY", "UUID"}, func(d gpu.Device) []string {
		return []string{d.ID(), d.Instance.Profile, fmt.Sprint(d.VRAMMB, " MiB"), d.UUID}
	}}
	Profiles = Listing[nvidia.Profile]{[]string{"GPU", "PROFILE", "MEMORY", "FREE"}, func(p nvidia.Profile) []string {
		return []string{fmt.Sprint(p.GPU), p.Name, fmt.Sprint(p.VRAMMB, " MiB"), fmt.Sprint(p.Free)}
	}}
	Copies = Listing[nvidia.Pair]{[]string{"FROM", "TO", "TRANSPORT", "GB/S"}, func(p nvidia.Pair) []string {
		return []string{fmt.Sprint(p.From), fmt.Sprint(p.To), p.Transport, fmt.Sprintf("%.2f", p.Rate)}
	}}
)
