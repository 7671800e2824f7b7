// Command ask takes one set of each kind from the loader, and prints "served"
// or why it was not.
package main

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"yoq/bpf"
	"yoq/internal/loader"
)

func main() {
	if err := ask(); err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println("served")
}

func ask() error {
	cfg := bpf.NetworkConfig{Subnet: netip.MustParsePrefix("10.42.0.0/16")}
	first, err := lasting(cfg)
	if err != nil {
		return err
	}
	cfg.Resume = first
	second, err := lasting(cfg)
	if err != nil {
		return err
	}
	if !slices.Equal(first, second) {
		return fmt.Errorf("maps %v were resumed as %v", first, second)
	}
	storage, err := loader.Storage()
	if err != nil {
		return err
	}
	return storage.Close()
}

// held keeps the sets from the garbage collector.
var held []*bpf.Network

func lasting(cfg bpf.NetworkConfig) ([]ebpf.MapID, error) {
	collection, err := loader.Network(cfg)
	if err != nil {
		return nil, err
	}
	network, err := bpf.OpenNetwork(collection)
	if err != nil {
		return nil, err
	}
	held = append(held, network)
	return network.Lasting()
}
