package bpf

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sync/errgroup"
)

// loadConcurrently is [ebpf.NewCollectionWithOptions] for a spec with one map
// that takes the kernel as long to make as the verifier needs for everything.
// What does not use that map is loaded meanwhile, and the rest all at once
// afterwards. It consumes spec, and leaves existing to the caller.
func loadConcurrently(spec *ebpf.CollectionSpec, slow string, existing map[string]*ebpf.Map) (*ebpf.Collection, error) {
	slowSpec, replacements := spec.Maps[slow], maps.Clone(existing)
	delete(spec.Maps, slow)
	delete(replacements, slow)
	var waiting []*ebpf.ProgramSpec
	for name, program := range spec.Programs {
		if slices.ContainsFunc(program.Instructions, func(ins asm.Instruction) bool { return mapOf(&ins) == slow }) {
			waiting = append(waiting, program)
			delete(spec.Programs, name)
		}
	}

	var (
		c       *ebpf.Collection
		slowMap *ebpf.Map
		group   errgroup.Group
	)
	group.Go(func() (err error) {
		c, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replacements})
		return err
	})
	group.Go(func() (err error) {
		if existing[slow] != nil {
			slowMap, err = existing[slow].Clone()
		} else {
			slowMap, err = ebpf.NewMap(slowSpec)
		}
		if err != nil {
			return fmt.Errorf("map %s: %w", slow, err)
		}
		return nil
	})
	err := group.Wait()
	if c == nil {
		_ = slowMap.Close()
		return nil, err
	}
	c.Maps[slow] = slowMap
	if err == nil {
		err = addPrograms(c, waiting)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// mapOf returns the name of the map that ins refers to, if any.
func mapOf(ins *asm.Instruction) string {
	if !ins.IsLoadFromMap() {
		return ""
	}
	return ins.Reference()
}

// addPrograms loads programs that use c's maps. If it fails, c has some of them.
func addPrograms(c *ebpf.Collection, specs []*ebpf.ProgramSpec) error {
	var group errgroup.Group
	programs := make([]*ebpf.Program, len(specs))
	for i, spec := range specs {
		group.Go(func() (err error) {
			if programs[i], err = loadProgram(spec, c.Maps); err != nil {
				return fmt.Errorf("program %s: %w", spec.Name, err)
			}
			return nil
		})
	}
	err := group.Wait()
	for i, program := range programs {
		if program != nil {
			c.Programs[specs[i].Name] = program
		}
	}
	return err
}

func loadProgram(spec *ebpf.ProgramSpec, maps map[string]*ebpf.Map) (*ebpf.Program, error) {
	for i := range spec.Instructions {
		ins := &spec.Instructions[i]
		if m := maps[mapOf(ins)]; m != nil {
			if err := ins.AssociateMap(m); err != nil {
				return nil, err
			}
		}
	}
	return ebpf.NewProgram(spec)
}
