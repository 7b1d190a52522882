package elfinfo

import (
	"debug/elf"
	"io"
	"slices"
	"strings"
)

// A symbolTable maps names to addresses. A name that several objects share, as
// static variables may, maps to 0: a note does not say which one it means.
type symbolTable map[string]uint64

// definedSymbols returns those of both tables, of which either may be missing.
func definedSymbols(f *elf.File) []elf.Symbol {
	defer func() { _ = recover() }() // debug/elf is not hardened against malformed files
	static, _ := f.Symbols()
	dynamic, _ := f.DynamicSymbols()
	return slices.DeleteFunc(append(static, dynamic...), func(s elf.Symbol) bool { return s.Section == elf.SHN_UNDEF })
}

// Symbols lists the functions and variables that an ELF file defines.
func Symbols(file io.ReaderAt) []elf.Symbol {
	defer func() { _ = recover() }() // as above
	f, err := elf.NewFile(file)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(definedSymbols(f), func(s elf.Symbol) bool {
		return elf.ST_TYPE(s.Info) != elf.STT_OBJECT && elf.ST_TYPE(s.Info) != elf.STT_FUNC
	})
}

func readSymbols(f *elf.File) symbolTable {
	table := symbolTable{}
	for _, s := range definedSymbols(f) {
		if s.Section == elf.SHN_ABS || elf.ST_TYPE(s.Info) == elf.STT_TLS {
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
