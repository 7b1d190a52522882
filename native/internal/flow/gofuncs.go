package flow

import "debug/elf"

// The layout of Go's function table since Go 1.18: pcHeader, functab and
// moduledata in the runtime's symtab.go.
const (
	go118Magic = 0xfffffff0
	go120Magic = 0xfffffff1

	pcHeaderCount   = 8
	pcHeaderText    = 24 // zero since Go 1.26
	pcHeaderFunctab = 64
	functabSize     = 8

	moduledataMinPC = 20 * 8
	moduledataText  = 22 * 8
)

// goFunctions returns the functions of a Go program that has no symbols.
func (a *analysis) goFunctions() []span {
	section := a.m.Section(".gopclntab")
	if section == nil {
		section = a.m.Section(".data.rel.ro.gopclntab")
	}
	if section == nil || a.m.SectionByType(elf.SHT_SYMTAB) != nil {
		return nil
	}
	header := section.Addr
	if magic, _ := a.m.word(header, 4); magic != go118Magic && magic != go120Magic {
		return nil
	}
	count, _ := a.m.word(header+pcHeaderCount, 8)
	offset, _ := a.m.word(header+pcHeaderFunctab, 8)
	if count > maxSize {
		return nil
	}
	// One more entry gives the end of the last function.
	table := a.m.read(span{header + offset, header + offset + (count+1)*functabSize})
	if table == nil {
		return nil
	}
	text, ok := a.goTextStart(header, uint64(le.Uint32(table)))
	if !ok {
		return nil
	}

	functions := make([]span, 0, count)
	for ; len(table) > functabSize; table = table[functabSize:] {
		s := span{text + uint64(le.Uint32(table)), text + uint64(le.Uint32(table[functabSize:]))}
		a.called.set(s.start)
		functions = append(functions, a.trimInt3(s))
	}
	return functions
}

// goTextStart returns the address that the table's offsets count from, which is
// not the start of .text if C code is linked in. first is the first offset.
func (a *analysis) goTextStart(header, first uint64) (uint64, bool) {
	if text := a.relocs.pointer(a.m, header+pcHeaderText); text != 0 {
		return text, true
	}
	for moduledata, target := range a.relocs.pointers(a.m) {
		if target != header {
			continue
		}
		text := a.relocs.pointer(a.m, moduledata+moduledataText)
		if a.text.holds(text) && a.relocs.pointer(a.m, moduledata+moduledataMinPC) == text+first {
			return text, true
		}
	}
	return 0, false
}

// trimInt3 drops the padding that the table counts as part of a function. The
// last instruction may itself end in 0xcc, so this has to decode.
func (a *analysis) trimInt3(s span) span {
	end := s.start
	for in := range instructions(s.start, a.m.code(s)) {
		if !in.valid() {
			return s
		}
		if !in.isInt3() {
			end = in.end()
		}
	}
	return span{s.start, end}
}
