package process

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

const (
	deletedSuffix = " (deleted)"
	auxEntry      = 9
)

// A module is a loaded ELF file. Its functions read the file when first called, from any goroutine.
type module struct {
	target.Module
	first    mapping
	segments []elf.Prog64
	// code is nil if the file cannot be analysed.
	code    func() *native.Module
	markers func() []marker
	symbols func() []elf.Symbol
	// hooks is filled in by signalHooks.
	hooks map[uint64]native.SignalCall
}

func (m *module) holds(addr uint64) bool { return m.Start <= addr && addr < m.End }

// flow returns what is known of the code of a module, which may be nil.
func (m *module) flow() *native.Module {
	if m == nil {
		return nil
	}
	return m.code()
}

func (m *module) segment(kind elf.ProgType) *elf.Prog64 {
	for i := range m.segments {
		if elf.ProgType(m.segments[i].Type) == kind {
			return &m.segments[i]
		}
	}
	return nil
}

func withFile[T any](m *module, f func(io.ReaderAt) (T, error)) (result T, err error) {
	if m == nil || m.File == "" {
		return result, errors.New("no file that the server can read describes the code there")
	}
	file, err := os.Open(m.File)
	if err != nil {
		return result, err
	}
	defer func() { _ = file.Close() }()
	if parsed, err := elf.NewFile(file); err != nil || elfinfo.BuildID(parsed) != m.BuildID && m.BuildID != "" {
		return result, fmt.Errorf("%s has changed since the program loaded it", m.Path)
	}
	return f(file)
}

// survey brings maps and modules up to date. A module that is still loaded keeps its identity.
func (s *space) survey() {
	if s.mapsFresh {
		return
	}
	s.maps = readMappings(s.procPath("maps"))
	s.mapsFresh = !slices.ContainsFunc(s.d.live(s.holds), func(t *thread) bool { return t.running })
	var modules []*module
	for i, first := range s.maps {
		if first.offset != 0 || first.anonymous() || first.shared || !mapsCode(s.maps[i:]) {
			continue
		}
		if n := len(modules); n > 0 && modules[n-1].holds(first.start) {
			continue
		}
		known := slices.IndexFunc(s.modules, func(m *module) bool { return m.Start == first.start && m.first.file == first.file })
		if known >= 0 {
			modules = append(modules, s.modules[known])
		} else if m := s.discover(first); m != nil {
			modules = append(modules, m)
		}
	}
	s.modules = modules
}

// mapsCode reports whether the file of the first mapping is executable there or just after.
func mapsCode(maps []mapping) bool {
	for i, m := range maps {
		if i > 0 && (m.start != maps[i-1].end && m.file != maps[0].file || m.file != maps[0].file && !m.anonymous()) {
			break
		}
		if m.executable && m.file == maps[0].file {
			return true
		}
	}
	return false
}

// discover describes the ELF file whose headers a mapping holds, or returns nil.
func (s *space) discover(first mapping) *module {
	page := make([]byte, pageSize)
	page = page[:s.Read(first.start, page)]
	var header elf.Header64
	if _, err := binary.Decode(page, le, &header); err != nil || !bytes.HasPrefix(page, []byte(elf.ELFMAG+"\x02")) || header.Phoff > pageSize {
		return nil
	}
	m := &module{first: first, segments: make([]elf.Prog64, header.Phnum)}
	if _, err := binary.Decode(page[min(int(header.Phoff), len(page)):], le, m.segments); err != nil || m.segment(elf.PT_LOAD) == nil {
		return nil
	}
	m.Path, m.Start = strings.TrimSuffix(first.path, deletedSuffix), first.start
	m.Bias = first.start - m.segment(elf.PT_LOAD).Vaddr&^(pageSize-1)
	var notes []byte
	for _, p := range m.segments {
		if elf.ProgType(p.Type) == elf.PT_LOAD {
			m.End = max(m.End, m.Bias+p.Vaddr+p.Memsz)
		} else if elf.ProgType(p.Type) == elf.PT_NOTE && p.Align <= 4 && p.Filesz <= pageSize {
			note := make([]byte, p.Filesz)
			notes = append(notes, note[:s.Read(m.Bias+p.Vaddr, note)]...)
		}
	}
	m.BuildID, m.Main = elfinfo.NoteBuildID(notes), m.holds(auxValue(s.auxv(), auxEntry))
	m.File = s.findFile(m, page[:header.Phoff+uint64(binary.Size(m.segments))])
	if m.File != "" { // Go's linker leaves the GNU note out of the note segment
		if file, err := elf.Open(m.File); err == nil {
			if id := elfinfo.BuildID(file); m.BuildID == "" || file.Section(".note.go.buildid") != nil {
				m.BuildID = id
			}
			_ = file.Close()
		}
	}

	log := s.d.Log
	m.code = sync.OnceValue(func() *native.Module {
		code, err := withFile(m, native.Analyse)
		if err != nil {
			log.Debug("cannot analyse a module", "path", m.Path, "error", err)
			return nil
		}
		return code.Loaded(m.Bias)
	})
	m.symbols = sync.OnceValue(func() []elf.Symbol {
		list, _ := withFile(m, func(file io.ReaderAt) ([]elf.Symbol, error) { return elfinfo.Symbols(file), nil })
		return list
	})
	m.markers = sync.OnceValue(m.readMarkers)
	return m
}

// findFile returns a name for the module's file. The program may be in another mount namespace,
// and the file may have been replaced, so a name counts only if the headers match.
func (s *space) findFile(m *module, headers []byte) string {
	names := []string{fmt.Sprintf("/proc/%d/map_files/%x-%x", s.via.TID, m.first.start, m.first.end)}
	if m.Main {
		names = slices.Insert(names, 0, s.procPath("exe"))
	}
	if inRoot := s.procPath("root") + m.Path; m.Path == m.first.path {
		if sameFile(m.Path, inRoot) {
			inRoot = m.Path // this name outlives the program
		}
		names = slices.Insert(names, 0, inRoot, m.Path)
	}
	for _, name := range names {
		if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
			continue
		}
		if file, err := os.Open(name); err == nil {
			found := make([]byte, len(headers))
			_, _ = file.ReadAt(found, 0)
			if _ = file.Close(); bytes.Equal(found, headers) {
				return name
			}
		}
	}
	return ""
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

func auxValue(auxv []byte, key uint64) uint64 {
	for ; len(auxv) >= 16; auxv = auxv[16:] {
		if le.Uint64(auxv) == key {
			return le.Uint64(auxv[8:])
		}
	}
	return 0
}

// findModule returns the first module that match accepts, or nil.
func findModule(modules []*module, match func(*module) bool) *module {
	if i := slices.IndexFunc(modules, match); i >= 0 {
		return modules[i]
	}
	return nil
}

func moduleAt(modules []*module, addr uint64) *module {
	return findModule(modules, func(m *module) bool { return m.holds(addr) })
}

// moduleAt and the methods after it go by the last survey.
func (s *space) moduleAt(addr uint64) *module { return moduleAt(s.modules, addr) }

func (s *space) mainModule() *module {
	return findModule(s.modules, func(m *module) bool { return m.Main })
}

// libc returns the module through which the program makes its system calls, or nil if that is not loaded yet.
func (s *space) libc() *module {
	if main := s.mainModule(); main != nil && main.segment(elf.PT_INTERP) == nil {
		return main
	}
	return findModule(s.modules, func(m *module) bool {
		name := m.Path[strings.LastIndexByte(m.Path, '/')+1:]
		return strings.HasPrefix(name, "libc.so") || strings.HasPrefix(name, "libc-2") || strings.HasPrefix(name, "ld-musl")
	})
}

// loaded surveys a process and returns its modules.
func (d *debugger) loaded(pid int) (modules []*module, err error) {
	err = d.withProcess(pid, func(p *process) error {
		p.space.survey()
		modules = p.space.modules
		return nil
	})
	return modules, err
}

func (d *debugger) Modules(pid int) (list []target.Module, err error) {
	modules, err := d.loaded(pid)
	for _, m := range modules {
		list = append(list, m.Module)
	}
	return list, err
}
