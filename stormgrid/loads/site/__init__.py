"""What a place gives the loads besides its land use: rain, soils and imperviousness."""
