package process

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
)

// clearLeftovers takes out of a halted program what a server that was killed left in it. Unless
// certain is set, it does so only if that server's buffer is there to show that there was one.
//
// The old trampolines stay mapped, because a signal handler may yet return to one.
func (s *space) clearLeftovers(certain bool) {
	s.survey()
	buffers := slices.DeleteFunc(slices.Clone(s.maps), func(m mapping) bool { return m.path != "/memfd:"+bufferName+deletedSuffix })
	if len(buffers) == 0 && !certain {
		return
	}
	var areas []mapping
	for _, m := range s.maps {
		if m.executable && m.anonymous() && !strings.HasPrefix(m.path, "[") {
			areas = append(areas, m)
		}
	}
	ours := func(addr uint64) bool { return s.inOldArea(areas, addr) }
	for _, part := range s.maps {
		if m := s.moduleAt(part.start); m != nil && part.executable && part.file == m.first.file {
			s.restoreCode(m, part, ours)
		}
	}
	for _, t := range s.d.live(s.holds) {
		_ = ptrace(unix.PTRACE_POKEUSR, t.tid, debugControl, 0)
		t.leaveOldCode(ours)
		if slices.ContainsFunc(buffers, func(m mapping) bool { return m.start <= t.regs.Gs_base && t.regs.Gs_base < m.end }) {
			t.regs.Gs_base = 0
		}
		t.flush()
	}
	// Zeros free the memory, and read as a closed gate.
	for _, m := range buffers {
		_ = s.inject(func(in injector) error {
			_, err := in.call(unix.SYS_MMAP, m.start, m.end-m.start, unix.PROT_READ|unix.PROT_WRITE,
				unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED|unix.MAP_NORESERVE, errnoWord(-1), 0)
			return err
		})
	}
}

// inOldArea reports whether addr is in memory for trampolines. Linux may have merged several such mappings.
func (s *space) inOldArea(areas []mapping, addr uint64) bool {
	magic := make([]byte, len(native.AreaMagic))
	for _, m := range areas {
		for at := addr &^ (native.AreaSize - 1); m.start <= at && addr < m.end; at -= native.AreaSize {
			if s.memory.read(at, magic); string(magic) == native.AreaMagic {
				return true
			}
		}
	}
	return false
}

func (s *space) restoreCode(m *module, part mapping, ours func(uint64) bool) {
	file, err := withFile(m, func(file io.ReaderAt) ([]byte, error) {
		return io.ReadAll(io.NewSectionReader(file, int64(part.offset), int64(part.end-part.start)))
	})
	if err != nil {
		return
	}
	live := make([]byte, len(file))
	if live = live[:s.memory.read(part.start, live)]; bytes.Equal(live, file[:len(live)]) {
		return
	}
	for _, patch := range native.FindPatches(live, file, part.start, ours) {
		_ = s.memory.write(part.start+uint64(patch[0]), file[patch[0]:patch[1]])
	}
}

// leaveOldCode steps a settled thread out of a dead server's trampoline.
func (t *thread) leaveOldCode(ours func(uint64) bool) {
	const longestHit = 1 << 16
	code := make([]byte, 16)
	for i := 0; i < longestHit && !t.gone && ours(t.regs.Rip); i++ {
		at := t.regs.Rip
		if restarts(&t.regs) {
			at -= syscallSize
		}
		// A system call may block, but its copy says where it came from.
		if original, ok := native.MovedSyscall(code[:t.space().memory.read(at, code)], at); ok {
			t.regs.Rip += original - at
			return
		}
		t.flush()
		ok := t.stepQuietly()
		if t.settle(); !ok {
			return
		}
	}
}
