package native

import (
	"errors"
	"fmt"
)

// Memory is the program's address space, as a Patcher needs it.
type Memory interface {
	// Read fills buf with the bytes that would be there without patches, and returns how many it could.
	Read(addr uint64, buf []byte) int
	// Patch replaces bytes of the program, and Unpatch undoes the patch that starts at addr.
	Patch(addr uint64, data []byte) error
	Unpatch(addr uint64)
	// Write writes to memory that came from Map or MapNear.
	Write(addr uint64, data []byte) error
	// Map maps memory for code at exactly addr. It reports false if that place is not free.
	Map(addr, size uint64) (bool, error)
	// MapNear maps memory for code within Reach of addr, at a multiple of AreaSize.
	MapNear(addr, size uint64) (uint64, error)
}

const (
	// Reach is how far a trampoline may be from its probe. It leaves as much again for the
	// distance from the probe to what its instruction refers to.
	Reach = 1 << 30
	// AreaSize is the unit in which memory for trampolines is mapped.
	AreaSize = 1 << 20
	// AreaMagic starts each such mapping, so that leftovers can be recognised.
	AreaMagic = "tpserver code 1\n"
	// MirrorBits is the low 24 bits of the displacement of a jump into the mirror.
	MirrorBits = 0xcccccc

	mirrorPage = 64 << 10
)

// area is one mapping for trampolines.
type area struct {
	start, next, end uint64
	free             map[int][]uint64 // by size
}

// An arena hands out memory for trampolines and hops.
//
// A hop is a jump to a trampoline, for a probe's own jump to land on when every byte of
// its displacement must trap. The displacement is then the same for all probes, so the hops
// form a mirror of the module at a fixed distance, and never collide.
type arena struct {
	memory   Memory
	areas    []*area
	mirror   map[uint64]bool // pages that are mapped
	hopBytes map[uint64]bool
}

// blockSize rounds a size up, coarsely enough that freed blocks fit later requests.
func blockSize(size int) int {
	step := entryAlign
	for step*8 < size {
		step *= 2
	}
	return (size + step - 1) / step * step
}

func (a *arena) allocate(near uint64, size int) (uint64, error) {
	size = blockSize(size)
	for _, area := range a.areas {
		if max(area.end, near)-min(area.start, near) > Reach {
			continue
		}
		if free := area.free[size]; len(free) > 0 {
			area.free[size] = free[:len(free)-1]
			return free[len(free)-1], nil
		}
		if area.next+uint64(size) <= area.end {
			area.next += uint64(size)
			return area.next - uint64(size), nil
		}
	}
	length := uint64(size+entryAlign+AreaSize-1) / AreaSize * AreaSize
	start, err := a.memory.MapNear(near, length)
	if err != nil {
		return 0, err
	}
	a.areas = append(a.areas, &area{start, start + entryAlign + uint64(size), start + length, map[int][]uint64{}})
	return start + entryAlign, a.memory.Write(start, []byte(AreaMagic))
}

func (a *arena) release(addr uint64, size int) {
	for _, area := range a.areas {
		if area.start <= addr && addr < area.end {
			area.free[blockSize(size)] = append(area.free[blockSize(size)], addr)
		}
	}
}

// hop writes a hop to target for a jump at from, and returns its address.
func (a *arena) hop(from, target uint64) (uint64, error) {
	for _, top := range trapBytes {
		hop := from + jumpSize + uint64(int32(uint32(top)<<24|MirrorBits))
		if int64(hop) < 0 || !inReach(hop+jumpSize, target) || a.hopBytes[hop] || a.hopBytes[hop+jumpSize-1] {
			continue
		}
		switch ok, err := a.mapMirror(hop); {
		case err != nil:
			return 0, err
		case !ok:
			continue
		}
		m := &mover{base: hop}
		m.jump(target)
		if err := a.memory.Write(hop, m.code); err != nil {
			return 0, fmt.Errorf("cannot write a trampoline: %w", err)
		}
		for i := range uint64(jumpSize) {
			a.hopBytes[hop+i] = true
		}
		return hop, nil
	}
	return 0, errors.New("no memory is free where a jump over several instructions can land")
}

func (a *arena) mapMirror(hop uint64) (bool, error) {
	for _, page := range []uint64{hop &^ (mirrorPage - 1), (hop + jumpSize - 1) &^ (mirrorPage - 1)} {
		if !a.mirror[page] {
			if ok, err := a.memory.Map(page, mirrorPage); !ok {
				return false, err
			}
			a.mirror[page] = true
		}
	}
	return true, nil
}

func (a *arena) releaseHop(hop uint64) {
	for i := range uint64(jumpSize) {
		delete(a.hopBytes, hop+i)
	}
}
