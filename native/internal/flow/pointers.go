package flow

import (
	"cmp"
	"debug/elf"
	"iter"
	"slices"
)

// Dynamic tags of packed relative relocations, which debug/elf lacks.
const (
	dtRelrSize elf.DynTag = 35
	dtRelr     elf.DynTag = 36
)

// A relocation says that the loader stores the address target at slot.
type relocation struct{ slot, target uint64 }

// relocations are a module's relative relocations, sorted by slot.
type relocations []relocation

func readRelocations(m *module) relocations {
	const dynSize, relaSize = 16, 24
	tags := map[elf.DynTag]uint64{}
	if i := slices.IndexFunc(m.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_DYNAMIC }); i >= 0 {
		p := m.Progs[i]
		for d := m.read(span{p.Vaddr, p.Vaddr + p.Filesz}); len(d) >= dynSize && le.Uint64(d) != 0; d = d[dynSize:] {
			tags[elf.DynTag(le.Uint64(d))] = le.Uint64(d[8:])
		}
	}
	table := func(addr, size elf.DynTag) []byte { return m.read(span{tags[addr], tags[addr] + tags[size]}) }

	rela := table(elf.DT_RELA, elf.DT_RELASZ)
	relocs := make(relocations, 0, len(rela)/relaSize)
	for ; len(rela) >= relaSize; rela = rela[relaSize:] {
		switch elf.R_X86_64(elf.R_TYPE64(le.Uint64(rela[8:]))) {
		case elf.R_X86_64_RELATIVE, elf.R_X86_64_IRELATIVE:
			relocs = append(relocs, relocation{le.Uint64(rela), le.Uint64(rela[16:])})
		}
	}
	for slot := range relrSlots(table(dtRelr, dtRelrSize)) {
		if target, ok := m.word(slot, 8); ok {
			relocs = append(relocs, relocation{slot, target})
		}
	}
	slices.SortFunc(relocs, func(a, b relocation) int { return cmp.Compare(a.slot, b.slot) })
	return relocs
}

// relrSlots unpacks a RELR table. An even word is a slot's address, and an odd
// word is a bitmap of the 63 slots that come next.
func relrSlots(table []byte) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		var next uint64
		for ; len(table) >= 8; table = table[8:] {
			word := le.Uint64(table)
			slot, present, count := next, word>>1, uint64(63)
			if word&1 == 0 {
				slot, present, count = word, 1, 1
			}
			next = slot + 8*count
			for ; present != 0; slot, present = slot+8, present>>1 {
				if present&1 != 0 && !yield(slot) {
					return
				}
			}
		}
	}
}

// pointer returns the address stored at slot, or 0. A linker need not write a
// relocated address into the file.
func (rs relocations) pointer(m *module, slot uint64) uint64 {
	i, found := slices.BinarySearchFunc(rs, slot, func(r relocation, slot uint64) int { return cmp.Compare(r.slot, slot) })
	if found {
		return rs[i].target
	}
	value, _ := m.word(slot, 8)
	return value
}

// pointers yields each slot that may hold an address, with that address. At a
// fixed address nothing marks pointers, so every aligned word is a candidate.
func (rs relocations) pointers(m *module) iter.Seq2[uint64, uint64] {
	return func(yield func(slot, target uint64) bool) {
		if m.Type != elf.ET_EXEC {
			for _, r := range rs {
				if !yield(r.slot, r.target) {
					return
				}
			}
			return
		}
		buf := make([]byte, 4*pageSize)
		for _, s := range m.segments {
			for offset := -s.start % 8; offset < s.end-s.start; offset += uint64(len(buf)) {
				n, _ := s.prog.ReadAt(buf, int64(offset))
				for i := 0; i+8 <= n; i += 8 {
					if !yield(s.start+offset+uint64(i), le.Uint64(buf[i:])) {
						return
					}
				}
			}
		}
	}
}
