package flow

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The compiler's own labels, which -Wa,-L keeps as symbols, are the truth about
// where control arrives. The analysis sees only the stripped file.
func TestEntriesMatchCompilerLabels(t *testing.T) {
	label := regexp.MustCompile(`^\.L\d+$`)
	for _, command := range []string{
		"gcc -O2 -fpie -pie testdata/program.c",
		"gcc -O0 -fpie -pie testdata/program.c",
		"gcc -Os -fpie -pie -Wl,-z,pack-relative-relocs testdata/program.c",
		"gcc -O2 -fno-pie -no-pie testdata/program.c",
		"gcc -O0 -fno-pie -no-pie -Wl,-z,noseparate-code testdata/program.c",
		"gcc -O2 -fcf-protection -static testdata/program.c",
		"gcc -O2 -fpic -shared testdata/program.c",
		"musl-gcc -O2 -static -fno-asynchronous-unwind-tables testdata/program.c",
		"g++ -O2 testdata/exceptions.cc",
		"g++ -O0 -fno-pie -no-pie testdata/exceptions.cc",
	} {
		t.Run(command, func(t *testing.T) {
			path := compile(t, command+" -Wa,-L")
			im := load(t, contents(t, stripped(t, path)))
			symbols := textSymbols(t, contents(t, path))
			labels := map[uint64]bool{}
			for name, s := range symbols {
				if label.MatchString(name) {
					labels[s.start] = true
					assert.True(t, im.Entry(s.start) && im.Boundary(s.start) && !im.Dead(s.start), "%s at %#x", name, s.start)
				}
			}
			require.Greater(t, len(labels), 4)

			for _, name := range []string{"main", "dispatch", "threaded", "differences", "split", "catcher"} {
				s, ok := symbols[name]
				if !ok {
					continue
				}
				start, end, _ := im.Function(s.start)
				assert.Equal(t, s, span{start, end}, name)
				list := disassemble(t, fmt.Sprint("--start-address=", s.start), fmt.Sprint("--stop-address=", s.end), path)
				for i, l := range list[1:] {
					want := labels[l.addr] || list[i].is("call")
					assert.Equal(t, want, im.Entry(l.addr), "%s at %#x", name, l.addr)
				}
			}
		})
	}
}

const assembleUnusual = "gcc -nostdlib -static testdata/unusual.s"

func TestUnusualCode(t *testing.T) {
	path := compile(t, assembleUnusual)
	symbols := textSymbols(t, contents(t, path))
	run(t, "strip", "--discard-all", path)
	im := load(t, contents(t, path))

	type facts struct{ known, boundary, entry, dead bool }
	inside, entered := facts{known: true, boundary: true}, facts{known: true, boundary: true, entry: true}
	for name, want := range map[string]facts{
		"_start":        entered,
		"fallen_into":   inside,
		"after_syscall": entered,
		"after_call":    entered,
		"padding":       {known: true, boundary: true, dead: true},
		"after_padding": entered,
		"locked":        inside,
		"unlocked":      entered,
		"live_nop":      entered,
		"landing_pad":   entered,
		"undescribed":   entered,
	} {
		addr := symbols[name].start
		assert.Equal(t, want, facts{im.Known(addr), im.Boundary(addr), im.Entry(addr), im.Dead(addr)}, name)
	}
	for _, name := range []string{"bad_opcode", "overruns", "loads_data", "indexes_data", "two_readings", "stray_data"} {
		s := symbols[name]
		require.NotZero(t, s.start, name)
		for addr := s.start; addr <= s.end; addr++ {
			assert.False(t, im.Known(addr) || im.Boundary(addr) || im.Dead(addr), "%s+%d", name, addr-s.start)
		}
	}

	assert.False(t, im.Boundary(symbols["fallen_into"].start+1))
	for addr := symbols["_start"].end; addr < symbols["skips_lock"].start; addr++ {
		_, _, inFunction := im.Function(addr)
		assert.True(t, im.Known(addr) && im.Dead(addr) && !inFunction, "%#x", addr)
	}
	assert.False(t, im.Dead(symbols["checks"].end), "control falls through this padding")
	for _, addr := range []uint64{0, ^uint64(0)} {
		_, _, inFunction := im.Function(addr)
		assert.False(t, inFunction || im.Known(addr) || im.Entry(addr))
	}
}

// checkCoverage compares an image with objdump's listing of the same code.
func checkCoverage(t *testing.T, im loaded, list []listed) {
	t.Helper()
	found, entries := 0, 0
	for _, l := range list {
		if im.Known(l.addr) && im.Boundary(l.addr) {
			found++
		}
		if im.Entry(l.addr) {
			entries++
		}
		if im.Dead(l.addr) && (!l.isPadding() || im.Entry(l.addr)) {
			t.Fatalf("%#x is dead: %s", l.addr, l.text)
		}
	}
	share := float64(found) / float64(len(list))
	t.Logf("%d instructions: %.3f%% found, %.1f%% entries", len(list), 100*share, 100*float64(entries)/float64(len(list)))
	assert.GreaterOrEqual(t, share, 0.995)
	assert.Less(t, entries, len(list)/3)
}

func TestCoverage(t *testing.T) {
	bash, err := exec.LookPath("bash")
	require.NoError(t, err)
	for name, path := range map[string]string{
		"libc": library(t, "libc.so.6"),
		"bash": bash,
		"musl": stripped(t, compile(t, "musl-gcc -O2 -static -Wl,-u,printf,-u,strtod,-u,malloc testdata/program.c")),
	} {
		t.Run(name, func(t *testing.T) { checkCoverage(t, load(t, contents(t, path)), disassemble(t, path)) })
	}
}

func TestWithoutSectionHeaders(t *testing.T) {
	path := compile(t, "g++ -O2 testdata/exceptions.cc")
	data := contents(t, stripped(t, path))
	with := load(t, bytes.Clone(data))
	clear(data[0x28:0x30]) // e_shoff
	clear(data[0x3c:0x40]) // e_shnum and e_shstrndx
	without := load(t, data)

	s := textSymbols(t, contents(t, path))["catcher.cold"]
	start, end, _ := without.Function(s.start)
	require.Equal(t, s, span{start, end})
	for addr := s.start; addr < s.end; addr++ {
		assert.True(t, without.Known(addr))
		assert.Equal(t, with.Entry(addr), without.Entry(addr), "%#x", addr)
	}
}

func TestGo(t *testing.T) {
	for _, mode := range []string{"-buildmode=exe", "-buildmode=pie"} {
		t.Run(mode, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "goprog")
			run(t, "go", "build", "-buildvcs=false", mode, "-o", path, "./testdata/goprog")
			data, list := contents(t, path), disassemble(t, path)
			symbols := textSymbols(t, data)
			dispatch := symbols["main.dispatch"]

			for _, im := range []loaded{load(t, data), load(t, contents(t, stripped(t, path)))} {
				checkCoverage(t, im, list)
				for _, name := range []string{"main.dispatch", "runtime.mallocgc", "runtime.memmove"} {
					start, end, _ := im.Function(symbols[name].start)
					assert.Equal(t, symbols[name], span{start, end}, name)
				}
				assert.True(t, im.Dead(dispatch.end))

				cases := goCases(t, data, list, dispatch)
				require.Len(t, cases, 8)
				for _, addr := range cases {
					assert.True(t, dispatch.holds(addr) && im.Entry(addr), "%#x", addr)
				}
				exits, _, err := im.Exits(im.file, dispatch.start)
				require.NoError(t, err)
				assert.Equal(t, returnsIn(list, dispatch), exits)
			}
		})
	}
}

// goCases reads the table whose address is loaded before the indirect jump in s.
func goCases(t *testing.T, data []byte, list []listed, s span) []uint64 {
	t.Helper()
	m, err := openModule(bytes.NewReader(data))
	require.NoError(t, err)
	var cases []uint64
	for i, l := range list {
		if s.holds(l.addr) && l.is("jmp    *") {
			var table uint64
			_, comment, _ := strings.Cut(list[i-1].text, "# ")
			_, err := fmt.Sscanf(comment, "%x", &table)
			require.NoError(t, err)
			for n := range uint64(8) {
				cases = append(cases, readRelocations(m).pointer(m, table+8*n))
			}
		}
	}
	return cases
}

func TestVDSO(t *testing.T) {
	bounds := regexp.MustCompile(`(?m)^(\w+)-(\w+) .*\[vdso\]$`).FindSubmatch(contents(t, "/proc/self/maps"))
	if bounds == nil {
		t.Skip("this kernel maps no vDSO")
	}
	start, _ := strconv.ParseInt(string(bounds[1]), 16, 64)
	end, _ := strconv.ParseInt(string(bounds[2]), 16, 64)
	mem, err := os.Open("/proc/self/mem")
	require.NoError(t, err)
	data, err := io.ReadAll(io.NewSectionReader(mem, start, end-start))
	require.NoError(t, err)
	require.NoError(t, mem.Close())

	im := load(t, data)
	addr := textSymbols(t, data)["__vdso_clock_gettime"].start
	assert.True(t, im.Known(addr) && im.Entry(addr))
	exits, _, err := im.Exits(im.file, addr)
	require.NoError(t, err)
	assert.NotEmpty(t, exits)
}

func TestRefusesOtherFiles(t *testing.T) {
	program := contents(t, compile(t, assembleUnusual))
	for name, data := range map[string][]byte{
		"text":      []byte("#!/bin/sh\n"),
		"truncated": program[:len(program)/2],
		"object":    contents(t, compile(t, "gcc -c testdata/unusual.s")),
	} {
		_, err := Load(bytes.NewReader(data))
		assert.ErrorIs(t, err, ErrFormat, name)
	}
}

// checkInvariants loads any bytes, and checks what holds whatever they are.
func checkInvariants(t *testing.T, data []byte) {
	file := bytes.NewReader(data)
	im, err := Load(file)
	if err != nil {
		require.ErrorIs(t, err, ErrFormat)
		return
	}
	for addr := range im.boundary.without(&im.known) {
		t.Fatalf("%#x is a boundary but not known", addr)
	}
	for addr := range im.dead.without(&im.known) {
		t.Fatalf("%#x is dead but not known", addr)
	}
	for i := range im.functions {
		require.True(t, i == 0 || im.functions[i-1].end <= im.functions[i].start, "functions overlap")
		if _, _, err := im.Exits(file, im.span(i).start); err != nil {
			require.ErrorIs(t, err, ErrUnknown)
		}
	}
}

func smallPrograms(t testing.TB) [][]byte {
	const small = " -Wl,-z,noseparate-code,-z,norelro"
	return [][]byte{
		contents(t, compile(t, assembleUnusual+small)),
		contents(t, compile(t, "gcc -O2 -s testdata/program.c"+small)),
		contents(t, compile(t, "g++ -O2 -s testdata/exceptions.cc"+small)),
	}
}

func TestDamagedFiles(t *testing.T) {
	for _, data := range smallPrograms(t) {
		for i := 0; i < len(data); i += 3 {
			data[i] ^= 0xa5
			checkInvariants(t, data)
			data[i] ^= 0xa5
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, data := range smallPrograms(f) {
		f.Add(data)
	}
	f.Fuzz(checkInvariants)
}

func BenchmarkLoad(b *testing.B) {
	for _, name := range []string{"libc.so.6", "libstdc++.so.6"} {
		b.Run(name, func(b *testing.B) {
			data := contents(b, library(b, name))
			b.ReportAllocs()
			for b.Loop() {
				load(b, data)
			}
		})
	}
}
