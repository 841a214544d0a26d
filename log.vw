2:0:0.33 | sun am
1:-1:0.5 | rain pm
