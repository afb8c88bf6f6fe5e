"""Small typed tables: sample sheets, codes and spillover matrices."""
