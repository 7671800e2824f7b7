package manifest

// Source says which files describe an app, and how to read them.
type Source struct {
	// Files are one manifest, or Compose files that each override the last.
	// By default they are looked for in the working directory.
	Files []string
	// Name replaces the name that the files or their directory give the app.
	Name string
	// Compose looks only for Compose files, and in parent directories too.
	Compose bool
	// EnvFiles give variables to interpolate, where the environment has none.
	EnvFiles []string
	// ProjectDir replaces the first file's directory as the start of relative paths.
	ProjectDir string

	// These are for Compose files. A service in Wanted is loaded whatever its profiles.
	Profiles, Wanted []string

	searchDir string // where Files were looked for, if they were not named
}

// App is what was loaded.
type App struct {
	Snapshot
	// Dir is where its relative paths start.
	Dir string
	// Files lists all that was read or looked for, as absolute paths.
	Files []string
	// Environment has the variables that [Secret.Variable] names.
	Environment map[string]string
	// Inactive names the services that no enabled profile has. They are not
	// in the snapshot, but are not obsolete either.
	Inactive []string
	// Origins says, by workload, where each setting that is no default came from,
	// as "FILE:LINE" or "FILE". A key is the snapshot's, or "env." and a variable.
	Origins  map[string]map[string]string
	Warnings []Problem
}
