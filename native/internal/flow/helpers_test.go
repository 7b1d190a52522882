package flow

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func run(t testing.TB, name string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%s: %s", cmd, &stderr)
	return string(out)
}

// compile runs a compiler's command line and returns the path of its output.
func compile(t testing.TB, command string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "program")
	words := strings.Fields(command)
	run(t, words[0], append(words[1:], "-o", path)...)
	return path
}

func stripped(t testing.TB, path string) string {
	t.Helper()
	run(t, "strip", "-o", path+".stripped", path)
	return path + ".stripped"
}

func library(t testing.TB, name string) string {
	t.Helper()
	return strings.TrimSpace(run(t, "gcc", "-print-file-name="+name))
}

func contents(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// A loaded module is an Image with the file that Exits needs.
type loaded struct {
	*Image
	file *bytes.Reader
}

func load(t testing.TB, data []byte) loaded {
	t.Helper()
	file := bytes.NewReader(data)
	im, err := Load(file)
	require.NoError(t, err)
	return loaded{im, file}
}

// textSymbols returns the ranges of the symbols in executable sections.
func textSymbols(t testing.TB, data []byte) map[string]span {
	t.Helper()
	f, err := elf.NewFile(bytes.NewReader(data))
	require.NoError(t, err)
	symbols, err := f.Symbols()
	if err != nil {
		symbols, err = f.DynamicSymbols()
	}
	require.NoError(t, err)
	spans := map[string]span{}
	for _, s := range symbols {
		if int(s.Section) < len(f.Sections) && f.Sections[s.Section].Flags&elf.SHF_EXECINSTR != 0 {
			spans[s.Name] = span{s.Value, s.Value + s.Size}
		}
	}
	return spans
}

// A listed instruction is one line of objdump's output.
type listed struct {
	addr uint64
	text string
}

func disassemble(t testing.TB, args ...string) []listed {
	t.Helper()
	var list []listed
	for line := range strings.Lines(run(t, "objdump", append([]string{"-d", "--no-show-raw-insn"}, args...)...)) {
		field, text, ok := strings.Cut(strings.TrimSpace(line), ":\t")
		if addr, err := strconv.ParseUint(field, 16, 64); ok && err == nil {
			list = append(list, listed{addr, text})
		}
	}
	require.NotEmpty(t, list)
	return list
}

func (l listed) is(mnemonics ...string) bool {
	for _, m := range mnemonics {
		if strings.HasPrefix(l.text, m) {
			return true
		}
	}
	return false
}

func (l listed) isPadding() bool {
	return l.is("nop", "cs nop", "data16 cs nop", "xchg   %ax,%ax", "int3")
}
