package flow

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// returnsIn lists the ret instructions that objdump shows in spans.
func returnsIn(list []listed, spans ...span) []Exit {
	var exits []Exit
	for _, l := range list {
		if l.is("ret") && slices.ContainsFunc(spans, func(s span) bool { return s.holds(l.addr) }) {
			exits = append(exits, Exit{Addr: l.addr, Kind: Ret})
		}
	}
	return exits
}

func partsOf(spans ...span) [][2]uint64 {
	var parts [][2]uint64
	for _, s := range spans {
		parts = append(parts, [2]uint64{s.start, s.end})
	}
	return parts
}

func TestExitsOfCompiledCode(t *testing.T) {
	for command, functions := range map[string][]string{
		"gcc -O2 -fpie -pie testdata/program.c":       {"dispatch", "split", "threaded", "differences"},
		"gcc -O2 -fno-pie -no-pie testdata/program.c": {"dispatch", "split", "threaded", "differences"},
		"gcc -O0 testdata/program.c":                  {"dispatch", "threaded", "differences"},
		"g++ -O2 testdata/exceptions.cc":              {"catcher"},
	} {
		t.Run(command, func(t *testing.T) {
			path := compile(t, command)
			symbols, list := textSymbols(t, contents(t, path)), disassemble(t, path)
			for _, im := range []loaded{load(t, contents(t, path)), load(t, contents(t, stripped(t, path)))} {
				for _, name := range functions {
					spans := []span{symbols[name]}
					if cold, ok := symbols[name+".cold"]; ok {
						spans = append(spans, cold)
					} else if strings.Contains(command, "-O2") {
						require.NotContains(t, []string{"split", "catcher"}, name, "the compiler made no cold part")
					}
					for _, from := range spans {
						exits, parts, err := im.Exits(im.file, from.end-1)
						require.NoError(t, err, name)
						assert.Equal(t, returnsIn(list, spans...), exits, name)
						assert.Equal(t, partsOf(spans...), parts, name)
					}
				}
			}
		})
	}
}

func TestTailCalls(t *testing.T) {
	for _, flags := range []string{"-fpie -pie", "-fno-pie -no-pie"} {
		path := compile(t, "gcc -O2 testdata/program.c "+flags)
		symbols, list := textSymbols(t, contents(t, path)), disassemble(t, path)
		im := load(t, contents(t, stripped(t, path)))
		for name, want := range map[string]Exit{
			"tail":         {Kind: TailJump, Target: symbols["leaf"].start},
			"tail_pointer": {Kind: MaybeTail},
			"tail_table":   {Kind: MaybeTail},
		} {
			s := symbols[name]
			want.Addr = list[slices.IndexFunc(list, func(l listed) bool { return s.holds(l.addr) && l.is("jmp") })].addr
			exits, parts, err := im.Exits(im.file, s.start)
			require.NoError(t, err)
			assert.Equal(t, []Exit{want}, exits, "%s %s", name, flags)
			assert.Equal(t, partsOf(s), parts, "%s %s", name, flags)
		}
	}
}

func TestExitsOfUnusualCode(t *testing.T) {
	data := contents(t, compile(t, assembleUnusual))
	im, symbols := load(t, data), textSymbols(t, data)

	exits, parts, err := im.Exits(im.file, symbols["checks"].start)
	require.NoError(t, err)
	assert.Equal(t, []Exit{
		{symbols["check_fails"].start, TailCondJump, symbols["skips_lock"].start},
		{Addr: symbols["copy_returns"].start, Kind: Ret},
	}, exits)
	assert.Equal(t, partsOf(symbols["checks"], symbols["copies"]), parts)

	for _, addr := range []uint64{0, symbols["loads_data"].start} {
		_, _, err = im.Exits(im.file, addr)
		assert.ErrorIs(t, err, ErrUnknown)
	}
}

// The static C and C++ libraries hold hundreds of cold parts, whose names check
// what is inferred without them.
func TestColdPartsWhenStripped(t *testing.T) {
	path := compile(t, "g++ -O2 -static -Wl,-u,_ZNSt8ios_base4InitC1Ev testdata/exceptions.cc")
	data := contents(t, path)
	named, inferred := load(t, data), load(t, contents(t, stripped(t, path)))
	total, wrong := 0, 0
	for name, s := range textSymbols(t, data) {
		if s.start == s.end {
			continue
		}
		_, want, err := named.Exits(named.file, s.start)
		if err != nil || len(want) == 1 {
			continue
		}
		total++
		if _, got, _ := inferred.Exits(inferred.file, s.start); !slices.Equal(want, got) {
			t.Logf("%s: %x, not %x", name, got, want)
			wrong++
		}
	}
	t.Logf("%d of %d differ", wrong, total)
	require.Greater(t, total, 200)
	assert.LessOrEqual(t, wrong, total/50)
}
