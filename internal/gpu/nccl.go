package gpu

import (
	"encoding/xml"
	"slices"
)

type ncclPCI struct {
	BusID string     `xml:"busid,attr"`
	Below []*ncclPCI `xml:"pci"`
}

type ncclCPU struct {
	NUMA  int        `xml:"numaid,attr"`
	Below []*ncclPCI `xml:"pci"`
}

// NCCLTopology returns a file for NCCL_TOPO_FILE. It has only the tree: NCCL
// reads the other attributes from sysfs. Its parser takes no header and no tabs.
func NCCLTopology(slots []Slot) []byte {
	var system struct {
		XMLName xml.Name   `xml:"system"`
		Version int        `xml:"version,attr"`
		CPUs    []*ncclCPU `xml:"cpu"`
	}
	system.Version = 1
	for _, s := range slots {
		i := slices.IndexFunc(system.CPUs, func(c *ncclCPU) bool { return c.NUMA == max(s.NUMA, 0) })
		if i < 0 {
			i, system.CPUs = len(system.CPUs), append(system.CPUs, &ncclCPU{NUMA: max(s.NUMA, 0)})
		}
		// After the root complex and its port, a switch is two bridges. NCCL knows it by the first.
		below, path := &system.CPUs[i].Below, append(slices.Clip(s.Bridges), s.BusID)
		for depth, busID := range path {
			if (depth < 2 || depth%2 == 1) && depth < len(path)-1 {
				continue
			}
			i := slices.IndexFunc(*below, func(p *ncclPCI) bool { return p.BusID == busID })
			if i < 0 {
				i, *below = len(*below), append(*below, &ncclPCI{BusID: busID})
			}
			below = &(*below)[i].Below
		}
	}
	text, _ := xml.MarshalIndent(system, "", "  ") // It is plain data.
	return append(text, '\n')
}
