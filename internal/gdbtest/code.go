package gdbtest

import (
	"debug/elf"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/stretchr/testify/require"
)

// Instruction is a line of objdump's listing. Tests take their sites from objdump, not from
// the server's own decoder.
type Instruction struct {
	// Addr is as in the file, unless a Module listed the instruction.
	Addr           uint64
	Length         int
	Function, Text string
}

func (in Instruction) String() string {
	return fmt.Sprintf("%#x in %s: %s", in.Addr, in.Function, in.Text)
}

// IsPadding reports whether the instruction is of a sort that fills gaps.
func (in Instruction) IsPadding() bool {
	return strings.Contains(in.Text, "nop") || in.Text == "int3" || in.Text == "xchg %ax,%ax" || in.Text == "(bad)"
}

// listings maps a path to a func() ([]Instruction, error).
var listings sync.Map

// Disassemble lists the .text section of a file. The result is shared, and must not be changed.
func Disassemble(t TB, path string) []Instruction {
	t.Helper()
	once, _ := listings.LoadOrStore(path, sync.OnceValues(func() ([]Instruction, error) {
		out, err := exec.Command("objdump", "-d", "-j", ".text", "--insn-width=16", path).Output()
		return parseListing(string(out)), err
	}))
	list, err := once.(func() ([]Instruction, error))()
	require.NoError(t, err, "objdump of %s", path)
	require.NotEmpty(t, list, "objdump of %s", path)
	return list
}

func parseListing(text string) []Instruction {
	var list []Instruction
	var function string
	for line := range strings.Lines(text) {
		if label, ok := strings.CutSuffix(line, ">:\n"); ok {
			_, function, _ = strings.Cut(label, "<")
			continue
		}
		columns := strings.Split(line, "\t")
		addr, err := strconv.ParseUint(strings.Trim(columns[0], " :"), 16, 64)
		if err == nil && len(columns) == 3 {
			list = append(list, Instruction{
				Addr: addr, Length: len(strings.Fields(columns[1])),
				Function: function, Text: strings.Join(strings.Fields(columns[2]), " "),
			})
		}
	}
	return list
}

// Module is an ELF file in a process.
type Module struct {
	Path string
	// Bias is added to the file's addresses. Entry includes it.
	Bias, Entry uint64

	t       TB
	start   uint64
	symbols []elf.Symbol
}

// FindModule returns the first loaded file whose base name starts with name, such as "libc.so".
func FindModule(t TB, pid int, name string) *Module {
	t.Helper()
	all := Mappings(t, pid)
	i := slices.IndexFunc(all, func(m Mapping) bool { return strings.HasPrefix(filepath.Base(m.Path), name) })
	require.GreaterOrEqual(t, i, 0, "process %d has not loaded %s", pid, name)
	return (&Module{t: t, start: all[i].Start}).WithSymbols(all[i].Path)
}

// WithSymbols returns the module as a file describes it, which may be a copy that is not stripped.
func (m Module) WithSymbols(path string) *Module {
	m.t.Helper()
	file, err := elf.Open(path)
	require.NoError(m.t, err)
	defer file.Close()
	if m.Path = path; file.Type == elf.ET_DYN {
		m.Bias = m.start
	}
	m.Entry = m.Bias + file.Entry
	// A file may lack either table.
	static, _ := file.Symbols()
	dynamic, _ := file.DynamicSymbols()
	m.symbols = append(static, dynamic...)
	return &m
}

// Symbol returns the address of a symbol in the process.
func (m *Module) Symbol(name string) uint64 {
	m.t.Helper()
	i := slices.IndexFunc(m.symbols, func(s elf.Symbol) bool { return s.Name == name && s.Section != elf.SHN_UNDEF })
	require.GreaterOrEqual(m.t, i, 0, "%s does not define %s", m.Path, name)
	return m.Bias + m.symbols[i].Value
}

// Instructions lists the functions whose names start with prefix, at their addresses in the process.
func (m *Module) Instructions(prefix string) []Instruction {
	m.t.Helper()
	functions := slices.DeleteFunc(slices.Clone(m.symbols), func(s elf.Symbol) bool {
		return elf.ST_TYPE(s.Info) != elf.STT_FUNC || !strings.HasPrefix(s.Name, prefix)
	})
	var list []Instruction
	for _, in := range Disassemble(m.t, m.Path) {
		if slices.ContainsFunc(functions, func(s elf.Symbol) bool { return in.Addr-s.Value < s.Size }) {
			in.Addr += m.Bias
			list = append(list, in)
		}
	}
	require.NotEmpty(m.t, list, "%s has no function %s*", m.Path, prefix)
	return list
}

// Addresses returns the address of each instruction.
func Addresses(list []Instruction) []uint64 {
	addrs := make([]uint64, len(list))
	for i, in := range list {
		addrs[i] = in.Addr
	}
	return addrs
}

// Sample returns n items, or all if there are fewer, in an order that depends only on the seed.
func Sample[T any](items []T, n int, seed uint64) []T {
	items = slices.Clone(items)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items[:min(n, len(items))]
}

// ChangedCode returns the addresses at which a process's code differs from its files.
// It reads the memory itself, so the server cannot mask anything.
func ChangedCode(t TB, pid int) []uint64 {
	t.Helper()
	var changed []uint64
	for _, m := range Mappings(t, pid) {
		if m.Perms[2] != 'x' || !strings.HasPrefix(m.Path, "/") || strings.HasSuffix(m.Path, "(deleted)") {
			continue
		}
		original := readAt(t, fmt.Sprintf("/proc/%d/root%s", pid, m.Path), m.Offset, m.End-m.Start)
		now := readAt(t, fmt.Sprintf("/proc/%d/mem", pid), m.Start, m.End-m.Start)
		for i := range original {
			if original[i] != now[i] {
				changed = append(changed, m.Start+uint64(i))
			}
		}
	}
	return changed
}

// readAt fills with zeros past the end of a file, as a mapping does.
func readAt(t TB, path string, offset, length uint64) []byte {
	t.Helper()
	file, err := os.Open(path)
	require.NoError(t, err)
	defer file.Close()
	data := make([]byte, length)
	n, err := file.ReadAt(data, int64(offset))
	require.Positive(t, n, "reading %s at %#x: %v", path, offset, err)
	return data
}
