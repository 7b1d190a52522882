package flow

import (
	"bytes"
	"debug/elf"
)

// readSymbols records the symbols in the text and returns the functions that
// have a size. It reads the tables in place: debug/elf would allocate every
// name, and only cold parts' names matter.
func (a *analysis) readSymbols() []span {
	var functions []span
	for _, kind := range []elf.SectionType{elf.SHT_SYMTAB, elf.SHT_DYNSYM} {
		section := a.m.SectionByType(kind)
		if section == nil || int(section.Link) >= len(a.m.Sections) {
			continue
		}
		names := sectionData(a.m.Sections[section.Link])
		for table := sectionData(section); len(table) >= elf.Sym64Size; table = table[elf.Sym64Size:] {
			name, info, index := le.Uint32(table), table[4], elf.SectionIndex(le.Uint16(table[6:]))
			addr, size := le.Uint64(table[8:]), le.Uint64(table[16:])
			if index == elf.SHN_UNDEF || index == elf.SHN_ABS || !a.text.holds(addr) {
				continue
			}
			switch elf.ST_TYPE(info) {
			case elf.STT_FUNC, elf.STT_GNU_IFUNC:
				if isColdName(names, name) {
					a.coldNames = append(a.coldNames, addr)
				} else {
					a.called.set(addr)
				}
				functions = append(functions, span{addr, addr + size})
			case elf.STT_OBJECT:
				a.data = append(a.data, span{addr, addr + min(size, a.text.end-addr)})
			case elf.STT_NOTYPE:
				a.mentioned.set(addr)
			}
		}
	}
	return functions
}

// isColdName reports whether the name at offset is like foo.cold or foo.cold.1.
func isColdName(names []byte, offset uint32) bool {
	if uint64(offset) >= uint64(len(names)) {
		return false
	}
	name, _, _ := bytes.Cut(names[offset:], []byte{0})
	_, rest, found := bytes.Cut(name, []byte(".cold"))
	return found && (len(rest) == 0 || rest[0] == '.')
}
