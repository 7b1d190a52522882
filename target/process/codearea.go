package process

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
)

// gaps lists the free ranges, lowest first, but for the one that the stack grows into.
func (s *space) gaps() (gaps []extent) {
	s.survey()
	start := uint64(native.AreaSize)
	for _, m := range s.maps {
		if m.start > start && m.start <= userTop && m.path != "[stack]" {
			gaps = append(gaps, extent{start, m.start - start})
		}
		start = max(start, m.end)
	}
	return gaps
}

// Map maps memory that the program can run and read, and only the server can write.
func (s *space) Map(addr, size uint64) (mapped bool, err error) {
	if !slices.ContainsFunc(s.gaps(), func(gap extent) bool { return gap.start <= addr && addr+size <= gap.start+gap.size }) {
		return false, nil
	}
	err = s.inject(func(in injector) error {
		got, err := in.call(unix.SYS_MMAP, addr, size, unix.PROT_READ|unix.PROT_EXEC,
			unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED_NOREPLACE, errnoWord(-1), 0)
		if err == nil && got != addr { // Linux before 4.17 takes the address as a hint
			_, err = in.call(unix.SYS_MUNMAP, got, size)
		}
		mapped = err == nil && got == addr
		return err
	})
	if mapped {
		s.mapped = append(s.mapped, extent{addr, size})
	}
	if err != nil {
		return false, fmt.Errorf("cannot map code into the program: %w", err)
	}
	return mapped, nil
}

// MapNear prefers the nearest place below addr. Above lies the heap, so there it takes the farthest.
func (s *space) MapNear(addr, size uint64) (uint64, error) {
	gaps := s.gaps()
	for _, top := range []uint64{addr, addr + native.Reach} {
		for _, gap := range slices.Backward(gaps) {
			end := min(gap.start+gap.size, top) &^ (native.AreaSize - 1)
			if end < gap.start+size || end-size+native.Reach < addr {
				continue
			}
			if ok, err := s.Map(end-size, size); ok || err != nil {
				return end - size, err
			}
		}
	}
	return 0, errors.New("no memory is free within reach of a jump")
}

// unmapAll takes our memory out of a halted space that has no patches.
func (s *space) unmapAll() {
	if len(s.mapped) == 0 {
		return
	}
	err := s.inject(func(in injector) (err error) {
		for _, m := range s.mapped {
			_, failed := in.call(unix.SYS_MUNMAP, m.start, m.size)
			err = errors.Join(err, failed)
		}
		return err
	})
	if err != nil {
		s.d.Log.Debug("mappings stay in the program", "error", err)
	}
	s.mapped, s.patcher = nil, native.NewPatcher(s)
}
