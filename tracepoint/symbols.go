package tracepoint

import (
	"debug/elf"
	"fmt"
	"strings"
	"unicode"

	"github.com/tpserver/tpserver/internal/elfinfo"
)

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
			tables[m] = elfinfo.Symbols(m.file)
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
