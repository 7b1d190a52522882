package gdbtests

import (
	"testing"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func TestMain(m *testing.M) { gdbtest.Main(m) }
