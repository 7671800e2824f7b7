package view

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"yoq/internal/engine"
	"yoq/network"
)

// Box is a project's sandbox.
type Box struct {
	Name        string        `json:"name"`
	ID          string        `json:"id"`
	Status      engine.Status `json:"status"`
	Directory   string        `json:"directory"`
	Image       string        `json:"image"`
	Backend     string        `json:"backend"`
	Description string        `json:"description"`
	Ports       []string      `json:"ports"`
	Allow       []string      `json:"allow"`
	Provisioned []string      `json:"provisioned"`
}

// BoxOf describes a box's container.
func BoxOf(c engine.Container) Box {
	box := c.Config.Box
	return Box{
		Name: c.Name, ID: c.ID, Status: c.Status, Directory: box.Dir, Image: c.Config.Image, Backend: box.Runtime(),
		Description: box.Description, Ports: Map(c.Config.Ports, network.Port.String),
		Allow: orEmpty(box.Allow), Provisioned: orEmpty(slices.Sorted(maps.Keys(box.Provisioned))),
	}
}

// BoxSize is what a box has written outside its project.
type BoxSize struct {
	Name      string `json:"name"`
	Bytes     int64  `json:"size_bytes"`
	Directory string `json:"directory"`
}

// BoxSizeOf measures a box.
func BoxSizeOf(e *engine.Engine, c engine.Container) BoxSize {
	return BoxSize{c.Name, e.LayerSize(c.ID), c.Config.Box.Dir}
}

// The listings of boxes.
var (
	Boxes = Listing[Box]{[]string{"NAME", "STATUS", "BACKEND", "IMAGE", "DIRECTORY"}, func(b Box) []string {
		return []string{b.Name, string(b.Status), b.Backend, b.Image, b.Directory}
	}}
	BoxSizes = Listing[BoxSize]{[]string{"NAME", "SIZE", "DIRECTORY"}, func(b BoxSize) []string {
		return []string{b.Name, Size(b.Bytes), b.Directory}
	}}
)

// BoxStatus prints a box, and what it was kept from reaching.
func BoxStatus(w io.Writer, json bool, b Box, denied []network.PairTraffic) error {
	type attempt struct {
		To      string `json:"to"`
		Port    uint16 `json:"port"`
		Packets uint64 `json:"packets"`
	}
	blocked := Map(denied, func(p network.PairTraffic) attempt { return attempt{p.To, p.Port, p.Denied} })
	if json {
		return JSON(w, struct {
			Box
			Blocked []attempt `json:"blocked"`
		}{b, blocked})
	}
	rows := [][]string{
		{"Name:", b.Name}, {"Status:", string(b.Status)}, {"Directory:", b.Directory}, {"Description:", b.Description},
		{"Image:", b.Image}, {"Backend:", b.Backend}, {"Ports:", strings.Join(b.Ports, ", ")}, {"Provisioned:", strings.Join(b.Provisioned, ", ")},
		{"Allowed:", cmp.Or(strings.Join(b.Allow, ", "), "all but this host and its containers")},
	}
	for _, a := range blocked {
		if a.Port != 0 {
			a.To = fmt.Sprint(a.To, ":", a.Port)
		}
		rows = append(rows, []string{"Blocked:", fmt.Sprintf("%s (%d)", a.To, a.Packets)})
	}
	return Table(w, slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
}
