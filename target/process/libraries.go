package process

import (
	"debug/elf"
	"errors"
	"io"

	"github.com/tpserver/tpserver/target"
)

// Offsets in struct r_debug_extended and struct link_map, from <link.h>.
const (
	debugMap, debugNext                       = 8, 40
	linkBias, linkName, linkDynamic, linkNext = 0, 8, 16, 24
	// mostLibraries ends the walk of a list that has been corrupted into a loop.
	mostLibraries = 1 << 16
)

func (s *space) word(addr uint64) uint64 {
	word, _ := s.memory.word(addr)
	return word
}

// loaderState returns the address of the first struct r_debug, or 0 before the loader has set it.
func (s *space) loaderState() uint64 {
	s.survey()
	main := s.mainModule()
	if main == nil || main.segment(elf.PT_DYNAMIC) == nil {
		return 0
	}
	dynamic := main.segment(elf.PT_DYNAMIC)
	for at := main.Bias + dynamic.Vaddr; s.word(at) != uint64(elf.DT_NULL); at += 16 {
		if s.word(at) == uint64(elf.DT_DEBUG) {
			return s.word(at + 8)
		}
	}
	if symbol, ok := main.exported("_r_debug")["_r_debug"]; ok { // the loader was run as a program
		return symbol
	}
	return 0
}

func (s *space) libraries() (main uint64, libraries []target.Library) {
	seen := map[uint64]bool{}
	for state := s.loaderState(); state != 0 && !seen[state]; state = s.word(state + debugNext) {
		seen[state] = true
		for link := s.word(state + debugMap); link != 0 && !seen[link] && len(seen) < mostLibraries; link = s.word(link + linkNext) {
			seen[link] = true
			if name := s.memory.text(s.word(link + linkName)); main == 0 {
				main = link
			} else if name != "" {
				libraries = append(libraries, target.Library{
					Name: name, LinkMap: link, Bias: s.word(link + linkBias), Dynamic: s.word(link + linkDynamic), Namespace: state,
				})
			}
		}
		if version := uint32(s.word(state)); version < 2 {
			break
		}
	}
	return main, libraries
}

func (d *debugger) Libraries(pid int) (main uint64, libraries []target.Library, err error) {
	err = d.withProcess(pid, func(p *process) error {
		main, libraries = p.space.libraries()
		// Most runs need these, and tstart should not wait. A large one would cost a user who only debugs.
		const small = 4 << 20
		for _, m := range []*module{p.space.libc(), p.space.mainModule()} {
			if m != nil && m.End-m.Start <= small {
				go m.flow()
			}
		}
		return nil
	})
	return main, libraries, err
}

// exported returns the addresses of those of the names that the module exports.
func (m *module) exported(names ...string) map[string]uint64 {
	all, _ := withFile(m, func(file io.ReaderAt) ([]elf.Symbol, error) {
		parsed, err := elf.NewFile(file)
		if err != nil {
			return nil, err
		}
		return parsed.DynamicSymbols()
	})
	found := map[string]uint64{}
	for _, symbol := range all {
		for _, name := range names {
			if symbol.Name == name && symbol.Section != elf.SHN_UNDEF {
				found[name] = m.Bias + symbol.Value
			}
		}
	}
	return found
}

var errNoStorage = errors.New("the thread has no storage for that module's thread-local variables yet")

func (d *debugger) ThreadLocal(id target.ThreadID, linkMap, offset uint64) (addr uint64, err error) {
	err = d.withThread(id, func(t *thread) error {
		block := t.space().threadBlock(t.regs.Fs_base, linkMap)
		if addr = block + offset; t.regs.Fs_base == 0 || block == 0 || block == errnoWord(-1) {
			return errNoStorage
		}
		return nil
	})
	return addr, err
}

// threadBlock finds a module's thread-local storage from a thread pointer
// (Drepper, "ELF Handling For Thread-Local Storage", variant II). It returns 0 if there is none.
func (s *space) threadBlock(pointer, linkMap uint64) uint64 {
	mainMap, libraries := s.libraries()
	main := s.mainModule()
	if main == nil {
		return 0
	}
	own := main.segment(elf.PT_TLS)
	if linkMap == 0 || linkMap == mainMap {
		if own == nil {
			return 0
		}
		padding := -(own.Vaddr + own.Memsz) & (max(own.Align, 1) - 1)
		return pointer - own.Memsz - padding
	}

	// glibc describes its private fields for debuggers, as three 32-bit words that end with the offset.
	const idField, offsetField = "_thread_db_link_map_l_tls_modid", "_thread_db_link_map_l_tls_offset"
	vector := s.word(pointer + 8)
	if fields := s.libc().exported(idField, offsetField); len(fields) == 2 {
		field := func(name string) uint64 { return s.word(linkMap + uint64(uint32(s.word(fields[name]+8)))) }
		if fixed := field(offsetField); int64(fixed) > 0 {
			return pointer - fixed
		}
		if id := field(idField); id != 0 && id <= s.word(vector-16) {
			return s.word(vector + 16*id)
		}
		return 0
	}

	// Otherwise modules are numbered in the order of loading. musl's entries are half the size.
	id, stride := uint64(0), uint64(16)
	if own != nil {
		id++
	}
	if libc := s.libc(); libc != nil && libc.segment(elf.PT_TLS) == nil {
		stride = 8
	}
	for _, library := range libraries {
		if m := s.moduleAt(library.Dynamic); m != nil && m.segment(elf.PT_TLS) != nil {
			if id++; library.LinkMap == linkMap {
				return s.word(vector + stride*id)
			}
		}
	}
	return 0
}
