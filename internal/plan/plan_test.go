package plan

import (
	"encoding/binary"
	"encoding/json"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

const samplePath = "testdata/version1.json"

func module(path, buildID string, base uint64) target.Module {
	return target.Module{Path: path, BuildID: buildID, Bias: base, Start: base, End: base + 0x8000, Main: !strings.Contains(path, ".so")}
}

func const64(n uint64) []byte { return binary.BigEndian.AppendUint64([]byte{0x25}, n) }

// session has an address of every sort, in a program and a library at the given places.
func session(program, library uint64) Session {
	const ref64, add, end = 0x1a, 0x02, 0x27
	return Session{
		Modules:   []target.Module{module("/srv/app", "a1", program), module("/lib/libx.so.1.2", "b2", library)},
		Variables: []tracedef.Variable{{Number: 1, Name: "n", Initial: -5}, {Number: 2, Name: "where", Initial: int64(program + 0x4020)}},
		Watches:   map[int]target.Watch{2: {Addr: library + 0x4008, Length: 4}},
		Locations: []tracedef.Location{{
			Number: 1, Addr: program + 0x1139, Enabled: true, FastLength: 5, PassCount: 100, StepCount: 2,
			Condition: slices.Concat(const64(library+0x4000), []byte{ref64}, const64(1<<40), []byte{add, end}),
			Actions: []tracedef.Action{
				{Kind: tracedef.Registers, Mask: big.NewInt(1<<amd64.RDI | 1<<amd64.RIP)},
				{Kind: tracedef.Memory, Base: tracedef.NoBase, Offset: program + 0x4010, Length: 16},
				{Kind: tracedef.Memory, Base: amd64.RBP, Offset: 1<<64 - 8, Length: 4},
			},
			StepActions: []tracedef.Action{{Kind: tracedef.Expression, Code: append(const64(program+0x4018), 0x0d, 8, end)}},
			Sources:     []tracedef.Source{{Kind: "at", Text: "*" + hexText(program+0x1139)}, {Kind: "cond", Text: "x + 0x10000000000 < 1"}},
		}, {
			Number: 2, Addr: library + 0x1100, Static: true, Actions: []tracedef.Action{{Kind: tracedef.MarkerData}},
		}},
		Mapped: func(uint64) bool { return false },
	}
}

func hexText(n uint64) string {
	text, _ := word(n).MarshalText()
	return string(text)
}

func requireResolvesTo(t *testing.T, p *Plan, want Session) {
	t.Helper()
	b, err := p.Bind(want.Modules)
	require.NoError(t, err)
	variables, err := b.Variables()
	require.NoError(t, err)
	require.Equal(t, want.Variables, variables)
	locations, err := b.Locations()
	require.NoError(t, err)
	require.Len(t, locations, len(want.Locations))
	for i, l := range want.Locations {
		resolved := Resolved{Location: l}
		if w, ok := want.Watches[l.Number]; ok {
			resolved.Watch = &w
		}
		require.Equal(t, resolved, locations[i])
	}
}

func sample(t testing.TB) string {
	text, err := os.ReadFile(samplePath)
	require.NoError(t, err)
	return string(text)
}

func TestSampleOfVersion1(t *testing.T) {
	p, err := Read(samplePath)
	require.NoError(t, err)
	requireResolvesTo(t, p, session(0x5612_3456_7000, 0x7fab_cdef_0000))
}

func TestPlanDoesNotDependOnWhereItWasMade(t *testing.T) {
	path := filepath.Join(t.TempDir(), "plan")
	for _, s := range []Session{session(0x5555_5555_4000, 0x7fff_f7d0_0000), session(0x5612_3456_7000, 0x7fab_cdef_0000)} {
		p, warnings, err := Make(s)
		require.NoError(t, err)
		require.Empty(t, warnings)
		require.NoError(t, p.Write(path))
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, sample(t), string(text))
	}
}

func TestKernelAddressesAreSignExtended(t *testing.T) {
	boot := func(base uint64) Session {
		code := append(binary.BigEndian.AppendUint32([]byte{0x24}, uint32(base+0x40)), 0x16, 32, 0x1a, 0x27)
		return Session{
			Modules:   []target.Module{module("vmlinux", "c3", base)},
			Locations: []tracedef.Location{{Number: 1, Addr: base + 0x10, Condition: code}},
		}
	}
	p, _, err := Make(boot(0xffff_ffff_8100_0000))
	require.NoError(t, err)
	requireResolvesTo(t, p, boot(0xffff_ffff_a720_0000))

	b, err := p.Bind(boot(1 << 40).Modules)
	require.NoError(t, err)
	_, err = b.Locations()
	require.ErrorContains(t, err, "does not fit the 32 bits")
}

func TestAddressesOutsideFiles(t *testing.T) {
	s := session(0x5555_5555_4000, 0x7fff_f7d0_0000)
	s.Mapped = func(addr uint64) bool { return addr == 1<<40 }
	_, warnings, err := Make(s)
	require.NoError(t, err)
	require.Len(t, warnings, 1)
	require.Contains(t, warnings[0], "tracepoint 1 uses 0x10000000000")

	s.Locations[1].Addr = 1 << 40
	_, _, err = Make(s)
	require.ErrorContains(t, err, "tracepoint 2: 0x10000000000 is in no program or library")
}

func TestBinding(t *testing.T) {
	p, err := Read(samplePath)
	require.NoError(t, err)
	program := module("/elsewhere/renamed", "a1", 1<<44)

	b, err := p.Bind([]target.Module{program, module("/lib/liby.so.1", "ff", 1<<45)})
	require.NoError(t, err)
	require.Equal(t, p.Files[1:], b.Missing())
	locations, err := b.Locations()
	require.NoError(t, err)
	require.True(t, locations[0].Waiting, "its condition reads the library")

	_, err = p.Bind([]target.Module{program, module("/usr/lib/libx.so.1.3", "ff", 1<<45)})
	require.ErrorContains(t, err, "needs /lib/libx.so.1.2 with build ID b2, but /usr/lib/libx.so.1.3 has ff")
	_, err = p.Bind([]target.Module{module("/srv/app", "ee", 1<<44)})
	require.ErrorContains(t, err, "needs /srv/app with build ID a1, but /srv/app has ee")
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	want, err := Read(samplePath)
	require.NoError(t, err)
	windows := "\ufeff" + strings.ReplaceAll(sample(t), "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	require.NoError(t, err)
	for _, text := range []string{windows, string(wide)} {
		got, err := parse(strings.NewReader(text))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestBadFiles(t *testing.T) {
	good := sample(t)
	edit := func(old, with string) string { return strings.Replace(good, old, with, 1) }
	for _, c := range [][2]string{
		{"", "not a plan"},
		{"\x7fTRACE0\n", "not a plan"},
		{"trace work\n", "not a plan"},
		{`{"name": "other"}`, "not a plan"},
		{good[:len(good)/2], "cut short"},
		{good + good, "one plan"},
		{`{"tpserver_plan": 1}`, "no tracepoint"},
		{edit(`"tpserver_plan": 1`, `"tpserver_plan": 2, "new": 1`), "use a newer tpserver"},
		{edit(`"files":`, `"files"`), "damaged at byte"},
		{edit(`"pass_count"`, `"passcount"`), `unknown field "passcount"`},
		{edit(`"file": 2`, `"file": 3`), "there is no file 3"},
		{edit(`"0x1139"`, `"main"`), `"main" is not an address`},
		{edit(`"at": 0`, `"at": 1`), "no constant at byte 1"},
		{edit(`"rbp"`, `"ebp"`), `no register "ebp"`},
		{edit(`"marker_data": true`, ``), "exactly one kind"},
	} {
		_, err := parse(strings.NewReader(c[0]))
		require.ErrorContains(t, err, c[1], c[0])
	}
}

func TestWriteReplacesOnlyPlans(t *testing.T) {
	p, err := Read(samplePath)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "app.c")
	require.NoError(t, os.WriteFile(path, []byte("int main;"), 0o600))
	require.ErrorContains(t, p.Write(path), "exists and is not a plan")
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, "int main;", string(text))
}

// FuzzParse checks that whatever is accepted can be resolved, and means the same once written again.
func FuzzParse(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parse(strings.NewReader(text))
		if err != nil {
			return
		}
		again, err := json.Marshal(p)
		require.NoError(t, err)
		q, err := parse(strings.NewReader(string(again)))
		require.NoError(t, err)
		resolve := func(p *Plan) string {
			b, _ := p.Bind(session(1<<44, 1<<45).Modules)
			variables, _ := b.Variables()
			locations, _ := b.Locations()
			out, err := json.Marshal([]any{variables, locations})
			require.NoError(t, err)
			return string(out)
		}
		require.Equal(t, resolve(p), resolve(q))
	})
}
