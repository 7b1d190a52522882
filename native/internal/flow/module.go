package flow

import (
	"cmp"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// ErrFormat means that a file is not a usable x86-64 ELF module.
var ErrFormat = errors.New("not an x86-64 executable or shared object")

const (
	// maxSize bounds anything read whole, and keeps offsets within 32 bits.
	maxSize = 1 << 30
	// maxHole bounds the distance between executable segments, which costs
	// space in the bitmaps.
	maxHole  = 64 << 20
	pageSize = 16 << 10
)

var le = binary.LittleEndian

// A module reads an ELF file by link-time address.
type module struct {
	*elf.File
	segments []segment // sorted and disjoint
	cache    map[span][]byte
}

// A segment is the part of a PT_LOAD that the file supplies.
type segment struct {
	span
	prog *elf.Prog
	code []byte // set by loadCode if it is executable
}

func openModule(r io.ReaderAt) (m *module, err error) {
	// debug/elf is not hardened against malformed files.
	defer func() {
		if p := recover(); p != nil {
			m, err = nil, fmt.Errorf("%w: %v", ErrFormat, p)
		}
	}()
	f, err := elf.NewFile(r)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrFormat, err)
	}
	if f.Class != elf.ELFCLASS64 || f.Data != elf.ELFDATA2LSB || f.Machine != elf.EM_X86_64 {
		return nil, fmt.Errorf("%w: %v %v", ErrFormat, f.Class, f.Machine)
	}

	m = &module{File: f, cache: map[span][]byte{}}
	var last [1]byte
	for _, p := range f.Progs {
		if p.Type != elf.PT_LOAD || p.Filesz == 0 || p.Vaddr+p.Filesz < p.Vaddr {
			continue
		}
		// Reading the last byte proves the size before anything is allocated for it.
		if n, _ := p.ReadAt(last[:], int64(p.Filesz-1)); n != 1 {
			return nil, fmt.Errorf("%w: the segment at %#x is cut short", ErrFormat, p.Vaddr)
		}
		m.segments = append(m.segments, segment{span: span{p.Vaddr, p.Vaddr + p.Filesz}, prog: p})
	}
	slices.SortFunc(m.segments, func(a, b segment) int { return cmp.Compare(a.start, b.start) })
	for i := 1; i < len(m.segments); i++ {
		if m.segments[i].start < m.segments[i-1].end {
			return nil, fmt.Errorf("%w: segments overlap at %#x", ErrFormat, m.segments[i].start)
		}
	}
	return m, nil
}

// loadCode reads the executable segments and returns the range that they cover.
func (m *module) loadCode() (text span, err error) {
	for i := range m.segments {
		s := &m.segments[i]
		if s.prog.Flags&elf.PF_X == 0 {
			continue
		}
		if text == (span{}) {
			text = span{s.start, s.start}
		}
		if s.start-text.end > maxHole || s.end-text.start > maxSize {
			break
		}
		if s.code = m.read(s.span); s.code == nil {
			return span{}, fmt.Errorf("%w: cannot read the code at %#x", ErrFormat, s.start)
		}
		text.end = s.end
	}
	if text.start == text.end {
		return span{}, fmt.Errorf("%w: no code", ErrFormat)
	}
	return text, nil
}

func (m *module) segmentAt(addr uint64) *segment {
	for i := range m.segments {
		if s := &m.segments[i]; s.holds(addr) {
			return s
		}
	}
	return nil
}

// code returns the bytes of s, or nil unless one executable segment holds them all.
func (m *module) code(s span) []byte {
	seg := m.segmentAt(s.start)
	if seg == nil || seg.code == nil || s.end > seg.end || s.end < s.start {
		return nil
	}
	return seg.code[s.start-seg.start : s.end-seg.start]
}

// read returns a copy of the bytes of s, or nil unless one segment holds them all.
func (m *module) read(s span) []byte {
	seg := m.segmentAt(s.start)
	if seg == nil || s.end > seg.end || s.end-s.start > maxSize {
		return nil
	}
	data := make([]byte, s.end-s.start)
	if n, _ := seg.prog.ReadAt(data, int64(s.start-seg.start)); n < len(data) {
		return nil
	}
	return data
}

// cached is like read, but reads each span only once.
func (m *module) cached(s span) []byte {
	data, ok := m.cache[s]
	if !ok {
		data = m.read(s)
		m.cache[s] = data
	}
	return data
}

// word returns the little-endian number of 4 or 8 bytes at addr. It reads by
// pages, since tables are few and data segments can be huge.
func (m *module) word(addr, size uint64) (value uint64, ok bool) {
	seg := m.segmentAt(addr)
	if seg == nil || seg.end-addr < size {
		return 0, false
	}
	// Pages overlap by a word, so that no word straddles two.
	start := addr - (addr-seg.start)%pageSize
	switch page := m.cached(span{start, start + min(pageSize+8, seg.end-start)}); {
	case page == nil:
		return 0, false
	case size == 4:
		return uint64(le.Uint32(page[addr-start:])), true
	default:
		return le.Uint64(page[addr-start:]), true
	}
}

// sectionData returns the contents of s, or nil if it is missing or unreadable.
func sectionData(s *elf.Section) []byte {
	if s == nil || s.Size > maxSize {
		return nil
	}
	data, err := s.Data()
	if err != nil {
		return nil
	}
	return data
}

// codeAreas returns the sorted, disjoint ranges that may hold instructions.
// Sections are preferred because a segment may hold read-only data too.
func (m *module) codeAreas() []span {
	var areas []span
	for _, s := range m.Sections {
		area := span{s.Addr, s.Addr + s.Size}
		if s.Flags&elf.SHF_EXECINSTR != 0 && len(m.code(area)) > 0 {
			areas = append(areas, area)
		}
	}
	if areas == nil {
		for _, s := range m.segments {
			if s.code != nil {
				areas = append(areas, s.span)
			}
		}
	}
	return mergeOverlaps(areas)
}

// mergeOverlaps sorts spans in place and joins those that share an address.
func mergeOverlaps(spans []span) []span {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	merged := spans[:0]
	for _, s := range spans {
		if n := len(merged); n > 0 && s.start < merged[n-1].end {
			merged[n-1].end = max(merged[n-1].end, s.end)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}
