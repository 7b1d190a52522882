package elfinfo

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestBuildID(t *testing.T) {
	const id = "0123456789abcdef01"
	data := compile(t, "-Wl,--build-id=0x"+id)

	segmentsOnly, sectionsOnly := open(t, data), open(t, data)
	segmentsOnly.Sections, sectionsOnly.Progs = nil, nil
	assert.Equal(t, id, BuildID(segmentsOnly))
	assert.Equal(t, id, BuildID(sectionsOnly))
	assert.Empty(t, BuildID(open(t, compile(t, "-Wl,--build-id=none"))))
}

func TestNoteBuildID(t *testing.T) {
	const (
		xen    = "\x04\x00\x00\x00\x01\x00\x00\x00\x03\x00\x00\x00Xen\x00\x07\x00\x00\x00"
		golang = "\x04\x00\x00\x00\x03\x00\x00\x00\x04\x00\x00\x00Go\x00\x00a/b\x00"
		gnu    = "\x04\x00\x00\x00\x04\x00\x00\x00\x03\x00\x00\x00GNU\x00\xde\xad\xbe\xef"
	)
	assert.Equal(t, "deadbeef", NoteBuildID([]byte(xen+golang+gnu)))
	assert.Equal(t, "612f62", NoteBuildID([]byte(xen+golang)))
	for n := range len(gnu) {
		assert.Empty(t, NoteBuildID([]byte(xen+gnu[:n])))
	}
}
