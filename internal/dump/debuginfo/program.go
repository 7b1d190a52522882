// Package debuginfo finds what a program's symbols and DWARF say about the frames of a trace.
//
// Work that depends only on a PC is done once, by [Program.Scope] and [Scope.Compile]. The
// result is evaluated against each frame. Every byte of a value comes from the frame, or is a
// constant in the DWARF; a value that needs anything else is marked as missing.
package debuginfo

import (
	"cmp"
	"debug/dwarf"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"sync"

	"github.com/go-delve/delve/pkg/dwarf/frame"
	"github.com/go-delve/delve/pkg/dwarf/godwarf"

	"github.com/tpserver/tpserver/internal/elfinfo"
)

const debugFolder = "/usr/lib/debug/.build-id"

var le = binary.LittleEndian

// Program is an ELF file. Its methods take and return link-time addresses.
type Program struct {
	Path, BuildID string
	// Movable says that the file is position-independent.
	Movable bool

	// files has the file itself, and then its separate debug file if there is one.
	files     []*elf.File
	dwarf     *dwarf.Data
	functions []elf.Symbol
	objects   map[string]uint64
	units     []*unit
	ranges    []unitRange
	sections  map[string][]byte
	types     map[dwarf.Offset]*Type
	// qualifiers has the entries that are in a namespace or a class, of the units walked so far.
	qualifiers map[dwarf.Offset]string
	index      func() *index
	fdes       func() []frame.FrameDescriptionEntries
}

type unitRange struct {
	start, end uint64
	unit       *unit
}

// Open reads a program, a shared library or vmlinux.
func Open(path string) (p *Program, err error) {
	file, err := openELF(path)
	if err != nil {
		return nil, err
	}
	p = newProgram()
	p.Path, p.Movable, p.files = path, file.Type == elf.ET_DYN, []*elf.File{file}
	if !survive(p.load) {
		p.Close()
		return nil, fmt.Errorf("%s is damaged; rebuild it", path)
	}
	return p, nil
}

func newProgram() *Program {
	p := &Program{
		sections: map[string][]byte{}, objects: map[string]uint64{},
		types: map[dwarf.Offset]*Type{}, qualifiers: map[dwarf.Offset]string{},
	}
	p.index, p.fdes = sync.OnceValue(p.readIndex), sync.OnceValue(p.readFDEs)
	return p
}

// survive reports whether f returned. Neither debug/elf nor Delve is hardened against damage.
func survive(f func()) (ok bool) {
	defer func() { ok = recover() == nil }()
	f()
	return
}

func openELF(path string) (file *elf.File, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || !survive(func() { file, err = elf.Open(path) }) {
		err = os.ErrInvalid
	}
	switch {
	case os.IsPermission(err):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%s is not an ELF file; name the program itself, or an uncompressed vmlinux", path)
	case file.Machine != elf.EM_X86_64 || file.Class != elf.ELFCLASS64 || file.Type != elf.ET_EXEC && file.Type != elf.ET_DYN:
		file.Close()
		return nil, fmt.Errorf("%s is not an x86-64 program, shared library or vmlinux", path)
	}
	return file, nil
}

// Close releases the files.
func (p *Program) Close() {
	for _, file := range p.files {
		file.Close()
	}
}

// HasDWARF is false for a program built without -g.
func (p *Program) HasDWARF() bool { return len(p.units) > 0 }

func (p *Program) load() {
	p.BuildID = elfinfo.BuildID(p.files[0])
	if p.files[0].Section(".debug_info") == nil && len(p.BuildID) > 2 {
		if file, err := openELF(filepath.Join(debugFolder, p.BuildID[:2], p.BuildID[2:]+".debug")); err == nil {
			p.files = append(p.files, file)
		}
	}
	for _, file := range p.files {
		static, _ := file.Symbols() // either table may be missing
		dynamic, _ := file.DynamicSymbols()
		for _, s := range append(static, dynamic...) {
			switch kind := elf.ST_TYPE(s.Info); {
			case s.Section == elf.SHN_UNDEF:
			case kind == elf.STT_FUNC:
				p.functions = append(p.functions, s)
			case kind == elf.STT_OBJECT && elf.ST_BIND(s.Info) != elf.STB_LOCAL:
				p.objects[s.Name] = s.Value
			}
		}
	}
	slices.SortStableFunc(p.functions, func(a, b elf.Symbol) int { return cmp.Compare(a.Value, b.Value) })
	p.loadUnits()
}

// loadUnits does without elf.File.DWARF, which applies the relocations that vmlinux retains
// a second time.
func (p *Program) loadUnits() {
	s := p.section
	data, err := dwarf.New(s("abbrev"), nil, nil, s("info"), s("line"), nil, s("ranges"), s("str"))
	if err != nil {
		return
	}
	for _, name := range []string{"addr", "line_str", "str_offsets", "rnglists"} {
		_ = data.AddSection(".debug_"+name, s(name)) // it cannot fail
	}
	p.dwarf = data
	for r := data.Reader(); ; r.SkipChildren() {
		entry, err := r.Next()
		if entry == nil || err != nil {
			break
		}
		u := &unit{p: p, entry: entry}
		p.units = append(p.units, u)
		ranges, _ := data.Ranges(entry) // a unit without code has none
		for _, r := range ranges {
			if r[0] != 0 { // where a linker leaves discarded functions
				p.ranges = append(p.ranges, unitRange{r[0], r[1], u})
			}
		}
	}
	slices.SortFunc(p.ranges, func(a, b unitRange) int { return cmp.Compare(a.start, b.start) })
}

// section returns the contents of .debug_NAME, or nil.
func (p *Program) section(name string) []byte {
	data, ok := p.sections[name]
	if !ok {
		data, _ = godwarf.GetDebugSectionElf(p.files[len(p.files)-1], name)
		p.sections[name] = data
	}
	return data
}

func (p *Program) readFDEs() (tables []frame.FrameDescriptionEntries) {
	if len(p.files) == 0 {
		return nil
	}
	add := func(data []byte, addr uint64) {
		survive(func() {
			fdes, _ := frame.Parse(data, le, 0, 8, addr) // without a table, stack variables are missing
			slices.SortFunc(fdes, func(a, b *frame.FrameDescriptionEntry) int { return cmp.Compare(a.Begin(), b.Begin()) })
			tables = append(tables, fdes)
		})
	}
	add(p.section("frame"), 0)
	if s := p.files[0].Section(".eh_frame"); s != nil {
		if data, err := s.Data(); err == nil {
			add(data, s.Addr)
		}
	}
	return tables
}

// Holds reports whether addr is in a loaded segment that has all of the flags.
func (p *Program) Holds(addr uint64, flags elf.ProgFlag) bool {
	return slices.ContainsFunc(p.files[0].Progs, func(s *elf.Prog) bool {
		return s.Type == elf.PT_LOAD && s.Flags&flags == flags && addr-s.Vaddr < s.Memsz
	})
}

func (p *Program) symbolAt(pc uint64) (elf.Symbol, bool) {
	i := sort.Search(len(p.functions), func(i int) bool { return p.functions[i].Value > pc }) - 1
	if i < 0 || pc-p.functions[i].Value >= max(p.functions[i].Size, 1) {
		return elf.Symbol{}, false
	}
	return p.functions[i], true
}

func (p *Program) unitAt(pc uint64) *unit {
	i := sort.Search(len(p.ranges), func(i int) bool { return p.ranges[i].start > pc }) - 1
	if i < 0 || pc >= p.ranges[i].end {
		return nil
	}
	return p.ranges[i].unit
}
