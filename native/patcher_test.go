package native

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	libcPath = "/lib/x86_64-linux-gnu/libc.so.6"
	libcBias = 0x7f12_3450_0000
)

// A fakeSpace holds the code of one file, and whatever a Patcher adds.
type fakeSpace struct {
	start   uint64
	file    []byte
	patches map[uint64][]byte
	written map[uint64]byte
	mapped  uint64
	// crowded refuses every fixed address, and full every address.
	crowded, full bool
}

func (s *fakeSpace) Read(addr uint64, buf []byte) int { return copy(buf, s.file[addr-s.start:]) }

func (s *fakeSpace) Patch(addr uint64, data []byte) error {
	for at, other := range s.patches {
		if at < addr+uint64(len(data)) && addr < at+uint64(len(other)) {
			panic(fmt.Sprintf("patches overlap at %#x: %x and %x at %#x", addr-libcBias, data, other, at-libcBias))
		}
	}
	s.patches[addr] = data
	return nil
}

func (s *fakeSpace) Unpatch(addr uint64) { delete(s.patches, addr) }

func (s *fakeSpace) Write(addr uint64, data []byte) error {
	for i, b := range data {
		s.written[addr+uint64(i)] = b
	}
	return nil
}

func (s *fakeSpace) Map(_, _ uint64) (bool, error) { return !s.crowded && !s.full, nil }

func (s *fakeSpace) MapNear(_, size uint64) (uint64, error) {
	if s.full {
		return 0, errors.New("no memory is free")
	}
	s.mapped += size
	return libcBias - s.mapped, nil
}

// live returns the code as the processor sees it.
func (s *fakeSpace) live() []byte {
	code := slices.Clone(s.file)
	for addr, data := range s.patches {
		copy(code[addr-s.start:], data)
	}
	return code
}

// follow takes the jumps at pc until it is in a trampoline.
func (s *fakeSpace) follow(p *Patcher, live []byte, pc uint64) uint64 {
	for p.trampolineAt(pc) == nil {
		code := make([]byte, jumpSize)
		for i := range code {
			code[i] = s.written[pc+uint64(i)]
		}
		if pc-s.start < uint64(len(live)) {
			code = live[pc-s.start:]
		}
		switch code[0] {
		case 0xe9:
			pc += jumpSize + uint64(int32(binary.LittleEndian.Uint32(code[1:])))
		case 0xeb:
			pc += shortJumpSize + uint64(int8(code[1]))
		default:
			return pc
		}
	}
	return pc
}

// loadLibc returns the C library's code, and the addresses of its instructions.
func loadLibc(t *testing.T) (*fakeSpace, *Module, []uint64) {
	t.Helper()
	data, err := os.ReadFile(libcPath)
	require.NoError(t, err)
	file, err := elf.NewFile(bytes.NewReader(data))
	require.NoError(t, err)
	m, err := Analyse(bytes.NewReader(data))
	require.NoError(t, err)
	text := file.Section(".text")
	s := &fakeSpace{start: libcBias + text.Addr, file: data[text.Offset:][:text.Size+64], patches: map[uint64][]byte{}, written: map[uint64]byte{}}
	m = m.Loaded(libcBias)
	var sites []uint64
	for addr := s.start; addr < s.start+text.Size; addr++ {
		if m.Boundary(addr) && !m.dead(addr) {
			sites = append(sites, addr)
		}
	}
	return s, m, sites
}

var emptyBody = &Body{Code: []byte{0x90}}

// requireEveryEntryWorks checks that a thread may arrive at any instruction, and then runs that one and its probe.
func requireEveryEntryWorks(t *testing.T, s *fakeSpace, p *Patcher, sites []uint64, wanted map[uint64]bool) {
	t.Helper()
	live := s.live()
	for _, addr := range sites {
		landing, traps := p.Land(addr)
		pc := landing.Entry
		switch offset := addr - s.start; {
		case traps:
			require.Contains(t, trapBytes, live[offset], "%#x", addr)
		case p.Placement(addr).Moved:
			pc = s.follow(p, live, addr)
		default:
			end := offset + uint64(Describe(s.file[offset:]).Length)
			require.Equal(t, s.file[offset:end], live[offset:end], "%#x stays, but has changed", addr)
			continue
		}
		point, whole := p.Resolve(pc)
		require.True(t, whole && p.Owns(pc), "%#x", addr)
		require.Equal(t, addr, point.PC)
		if wanted[addr] {
			require.False(t, point.Fired, "%#x skips its probe", addr)
			after, _ := p.Resolve(p.Physical(Point{PC: addr, Fired: true}))
			require.Equal(t, Point{PC: addr, Fired: true}, after)
		}
	}
}

func TestPatchesLeadEveryInstructionToItself(t *testing.T) {
	s, m, all := loadLibc(t)
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		s.crowded, s.mapped = seed%8 == 7, 0
		first := 1000 + random.IntN(len(all)-2000)
		p, wanted := NewPatcher(s), map[uint64]bool{}
		for range 5 {
			for range 1 << random.IntN(9) {
				addr, want := all[first+random.IntN(200)], &Want{Module: m, Body: emptyBody}
				if random.IntN(20) == 0 {
					want.Trap = "asked for"
				}
				if wanted[addr] = !wanted[addr]; !wanted[addr] {
					want = nil
				}
				p.Set(addr, want)
			}
			p.Apply()
			requireEveryEntryWorks(t, s, p, all[first-100:first+300], wanted)

			restored := s.live()
			for _, patch := range FindPatches(restored, s.file, s.start, p.Owns) {
				copy(restored[patch[0]:patch[1]], s.file[patch[0]:])
			}
			require.True(t, bytes.Equal(s.file, restored), "seed %d: a new server would miss a patch", seed)
		}
		for addr := range maps.Keys(wanted) {
			p.Set(addr, nil)
		}
		p.Apply()
		require.Empty(t, s.patches, "seed %d", seed)
	}
}

func TestTrampolinesAreReused(t *testing.T) {
	s, m, all := loadLibc(t)
	p := NewPatcher(s)
	for range 50 {
		for _, want := range []*Want{{Module: m, Body: &Body{Code: make([]byte, 500)}}, nil} {
			for _, addr := range all[5000:5100] {
				p.Set(addr, want)
			}
			p.Apply()
		}
	}
	require.EqualValues(t, AreaSize, s.mapped)
}

func TestWithoutMemoryNothingMoves(t *testing.T) {
	s, m, all := loadLibc(t)
	s.full = true
	p := NewPatcher(s)
	p.Set(all[5000], &Want{Module: m, Body: emptyBody})
	p.Apply()
	require.Equal(t, Placement{Detail: "no memory is free"}, p.Placement(all[5000]))
	require.Empty(t, s.patches)
}
