package flow

import (
	"cmp"
	"debug/elf"
	"slices"
	"strings"

	"github.com/go-delve/delve/pkg/dwarf/frame"
	"github.com/go-delve/delve/pkg/dwarf/regnum"
)

// frames is a module's call-frame information.
type frames struct {
	fdes    frame.FrameDescriptionEntries // sorted
	ehFrame cursor
}

func readFrames(m *module) frames {
	f := frames{ehFrame: findEHFrame(m)}
	f.fdes = append(parseFDEs(f.ehFrame.data, f.ehFrame.addr), parseFDEs(sectionData(m.Section(".debug_frame")), 0)...)
	// A linker leaves the entries of discarded functions at address 0.
	f.fdes = slices.DeleteFunc(f.fdes, func(fde *frame.FrameDescriptionEntry) bool { return fde.Begin() == 0 })
	slices.SortFunc(f.fdes, func(a, b *frame.FrameDescriptionEntry) int { return cmp.Compare(a.Begin(), b.Begin()) })
	return f
}

// findEHFrame returns .eh_frame, by way of its header if sections are missing.
func findEHFrame(m *module) cursor {
	if s := m.Section(".eh_frame"); s != nil {
		return cursor{addr: s.Addr, data: m.read(span{s.Addr, s.Addr + s.Size})}
	}
	i := slices.IndexFunc(m.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_GNU_EH_FRAME })
	if i < 0 {
		return cursor{}
	}
	p := m.Progs[i]
	header := cursor{addr: p.Vaddr, data: m.read(span{p.Vaddr, p.Vaddr + min(p.Filesz, 12)})}
	header.take(1) // version
	encoding := header.byte()
	header.take(2) // encodings of the search table
	s := span{start: header.pointer(encoding)}
	// A record of length zero ends the section.
	for s.end = s.start; ; {
		length, _ := m.word(s.end, 4)
		if length == 0 {
			return cursor{addr: s.start, data: m.read(s)}
		}
		s.end += 4 + length
	}
}

// parseFDEs parses .eh_frame at addr, or .debug_frame if addr is 0. It returns
// nothing if the section is malformed, which makes Delve fail or panic.
func parseFDEs(data []byte, addr uint64) (fdes frame.FrameDescriptionEntries) {
	defer func() {
		if recover() != nil {
			fdes = nil
		}
	}()
	fdes, _ = frame.Parse(data, le, 0, 8, addr)
	return fdes
}

// spans returns the range of each entry.
func (f frames) spans() []span {
	spans := make([]span, len(f.fdes))
	for i, fde := range f.fdes {
		spans[i] = span{fde.Begin(), fde.End()}
		// The entry of a signal trampoline starts a byte before its aligned
		// code, for unwinders that subtract one from a return address.
		if fde.Begin()%8 == 7 && strings.Contains(fde.CIE.Augmentation, "S") {
			spans[i].start++
		}
	}
	return spans
}

// hasFrame reports whether the return address is known not to be on top of the
// stack at pc. A jump from there is not a tail call.
func (f frames) hasFrame(pc uint64) (has bool) {
	defer func() {
		if recover() != nil {
			has = false
		}
	}()
	fde, err := f.fdes.FDEForPC(pc)
	// Delve does not skip the fields that version 4 added to the CIE.
	if err != nil || fde.CIE.Version >= 4 {
		return false
	}
	row, err := fde.EstablishFrame(pc)
	return err == nil && row.CFA.Rule == frame.RuleCFA && (row.CFA.Reg != regnum.AMD64_Rsp || row.CFA.Offset != 8)
}
