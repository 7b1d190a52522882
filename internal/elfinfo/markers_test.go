package elfinfo

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func compile(t testing.TB, flags ...string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "markers")
	out, err := exec.Command("gcc", append(flags, "-O2", "-o", path, "testdata/markers.c")...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

func open(t testing.TB, data []byte) *elf.File {
	t.Helper()
	f, err := elf.NewFile(bytes.NewReader(data))
	require.NoError(t, err)
	return f
}

func markersByName(t *testing.T, data []byte) map[string]Marker {
	t.Helper()
	markers, err := Markers(open(t, data))
	require.NoError(t, err)
	byName := map[string]Marker{}
	for _, m := range markers {
		byName[m.Name] = m
	}
	return byName
}

func TestMarkers(t *testing.T) {
	data := compile(t)
	f := open(t, data)
	symbols, text := readSymbols(f), f.Section(".text")
	want := map[string][]Arg{
		"none": nil,
		"registers": {
			{Size: 4, Signed: true, Kind: Register, Reg: 5, Index: -1, Scale: 1},
			{Size: 8, Kind: Register, Reg: 4, Index: -1, Scale: 1},
			{Size: 1, Signed: true, Kind: Register, Reg: 3, Index: -1, Scale: 1},
			{Size: 2, Kind: Register, Reg: 2, Index: -1, Scale: 1},
			{Size: 8, Signed: true, Kind: Register, Reg: 8, Index: -1, Scale: 1},
		},
		"constants": {
			{Size: 4, Signed: true, Kind: Const, Value: -5, Reg: -1, Index: -1, Scale: 1},
			{Size: 8, Kind: Const, Value: 7, Reg: -1, Index: -1, Scale: 1},
		},
		"memory": {
			{Size: 8, Signed: true, Kind: Memory, Value: -8, Reg: 5, Index: -1, Scale: 1},
			{Size: 8, Signed: true, Kind: Memory, Value: 16, Reg: 5, Index: 4, Scale: 8},
			{Size: 8, Float: true, Kind: Memory, Reg: 3, Index: -1, Scale: 1},
		},
		"global": {
			{Size: 8, Signed: true, Kind: Memory, Value: int64(symbols["table"]) + 16, Reg: -1, Index: -1, Scale: 1, Relocate: true},
		},
	}

	markers := markersByName(t, data)
	require.Len(t, markers, len(want))
	for name, m := range markers {
		const nop = 0x90
		assert.Equal(t, "demo", m.Provider)
		assert.EqualValues(t, nop, data[m.Addr-text.Addr+text.Offset], name)
		assert.Equal(t, symbols["demo_"+name+"_semaphore"], m.Semaphore, name)
		assert.Equal(t, want[name], m.Args, m.ArgText)
	}
	assert.Equal(t, symbols["registers"], markers["registers"].Addr)
	assert.Equal(t, "-4@$-5 8@$7", markers["constants"].ArgText)
}

func TestStrippedSymbolIsUnknown(t *testing.T) {
	assert.Equal(t, Unknown, markersByName(t, compile(t, "-s"))["global"].Args[0].Kind)
}

func TestMarkersFollowTheBase(t *testing.T) {
	f := open(t, compile(t))
	before, err := Markers(f)
	require.NoError(t, err)
	f.Section(".stapsdt.base").Addr += 0x1000
	after, err := Markers(f)
	require.NoError(t, err)
	assert.Equal(t, before[0].Addr+0x1000, after[0].Addr)
	assert.Equal(t, before[0].Semaphore+0x1000, after[0].Semaphore)
}

func TestMalformedNote(t *testing.T) {
	data := compile(t)
	descSize := data[open(t, data).Section(".note.stapsdt").Offset+4:]
	copy(descSize, "\xff\xff\xff\xff")
	_, err := Markers(open(t, data))
	assert.ErrorIs(t, err, ErrMalformed)
}

func FuzzFile(f *testing.F) {
	f.Add(compile(f, "-Wl,-z,noseparate-code,-z,norelro"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := elf.NewFile(bytes.NewReader(data))
		if err != nil {
			return
		}
		require.Zero(t, len(BuildID(file))%2)
		if _, err := Markers(file); err != nil {
			require.ErrorIs(t, err, ErrMalformed)
		}
	})
}
