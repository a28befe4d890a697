package cli

import (
	"cmp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the release build.
var version string

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Example: "  avow version --json", Args: noArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		name := version
		if info, ok := debug.ReadBuildInfo(); ok {
			name = cmp.Or(name, info.Main.Version)
		}
		platform := runtime.GOOS + "/" + runtime.GOARCH
		if *asJSON {
			return printJSON(cmd, map[string]string{"version": name, "go": runtime.Version(), "platform": platform})
		}
		return printf(cmd, "avow %s %s %s\n", name, runtime.Version(), platform)
	}
	return cmd
}
