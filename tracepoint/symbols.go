package tracepoint

import (
	"debug/elf"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// symbols lists the functions and variables that an ELF file defines.
func symbols(file io.ReaderAt) (list []elf.Symbol) {
	// debug/elf is not hardened against malformed files.
	defer func() {
		if recover() != nil {
			list = nil
		}
	}()
	f, err := elf.NewFile(file)
	if err != nil {
		return nil
	}
	// Either table may be missing.
	static, _ := f.Symbols()
	dynamic, _ := f.DynamicSymbols()
	return slices.DeleteFunc(append(static, dynamic...), func(s elf.Symbol) bool {
		kind := elf.ST_TYPE(s.Info)
		return s.Section == elf.SHN_UNDEF || kind != elf.STT_OBJECT && kind != elf.STT_FUNC
	})
}

// namer returns a function that spells an address as "symbol+offset", or "". The function
// holds the symbol tables that it has read, so it should not be kept.
func (ms *modules) namer() func(addr uint64) string {
	tables := map[*module][]elf.Symbol{}
	return func(addr uint64) string {
		m := ms.at(addr)
		if m == nil || len(m.segments()) == 0 { // the file is missing, or is another build
			return ""
		}
		if _, read := tables[m]; !read {
			tables[m] = symbols(m.file)
		}
		for i := range tables[m] {
			s := &tables[m][i]
			if offset := addr - m.Bias - s.Value; offset < s.Size && !strings.ContainsFunc(s.Name, unicode.IsControl) {
				return strings.TrimSuffix(fmt.Sprintf("%s+%d", s.Name, offset), "+0")
			}
		}
		return ""
	}
}
