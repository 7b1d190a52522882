package elfinfo

import (
	"debug/elf"
	"strings"
)

// A symbolTable maps names to addresses. A name that several objects share, as
// static variables may, maps to 0: a note does not say which one it means.
type symbolTable map[string]uint64

func readSymbols(f *elf.File) (table symbolTable) {
	// debug/elf is not hardened against malformed files.
	defer func() {
		if recover() != nil {
			table = nil
		}
	}()
	// Either table may be missing.
	static, _ := f.Symbols()
	dynamic, _ := f.DynamicSymbols()
	table = symbolTable{}
	for _, s := range append(static, dynamic...) {
		if s.Section == elf.SHN_UNDEF || s.Section == elf.SHN_ABS || elf.ST_TYPE(s.Info) == elf.STT_TLS {
			continue
		}
		name, _, _ := strings.Cut(s.Name, "@") // drop the version
		if addr, seen := table[name]; seen && addr != s.Value {
			s.Value = 0
		}
		table[name] = s.Value
	}
	return table
}

func (t symbolTable) lookup(name string) (uint64, bool) {
	addr := t[name]
	return addr, addr != 0
}
